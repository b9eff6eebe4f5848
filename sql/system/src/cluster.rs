//! `quorate.nodes`, `tablespaces`, `copies`, `stats` and `findings`. They need no quorum, so they always answer.

use quorate_catalog::oids::QUORATE_SCHEMA;
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, Inputs};
use quorate_replication::{Copies, CopyState, Placement, WriteQuorum};
use quorate_values::datetime::Timestamp;
use quorate_values::{Result, Type, Value};

pub static VIEWS: &[ComputedRelation] = &[
    ComputedRelation {
        id: 15001,
        schema: QUORATE_SCHEMA,
        name: "nodes",
        columns: &[
            ("name", Type::TEXT),
            ("address", Type::TEXT),
            ("state", Type::TEXT),
            ("witness", Type::BOOL),
            ("voter", Type::BOOL),
            ("draining", Type::BOOL),
            ("protocol", Type::INT4),
            ("oldest_protocol", Type::INT4),
            ("newest_protocol", Type::INT4),
            ("disk_full", Type::BOOL),
            ("disk_stalled", Type::BOOL),
        ],
        inputs: Inputs::Statement,
        rows: nodes,
    },
    ComputedRelation {
        id: 15002,
        schema: QUORATE_SCHEMA,
        name: "tablespaces",
        columns: &[
            ("name", Type::TEXT),
            ("view_id", Type::INT8),
            ("lock_site", Type::TEXT),
            ("write_quorum", Type::INT4),
            ("recovery_quorum", Type::INT4),
            ("available", Type::BOOL),
            ("min_copies", Type::INT4),
            ("failures_tolerated", Type::INT4),
            ("options", Type::TEXT),
        ],
        inputs: Inputs::Statement,
        rows: tablespaces,
    },
    ComputedRelation {
        id: 15003,
        schema: QUORATE_SCHEMA,
        name: "copies",
        columns: &[
            ("tablespace", Type::TEXT),
            ("node", Type::TEXT),
            ("votes", Type::INT4),
            ("state", Type::TEXT),
            ("lag", Type::INT8),
            ("copied_bytes", Type::INT8),
            ("leaving", Type::BOOL),
        ],
        inputs: Inputs::Statement,
        rows: copies,
    },
    ComputedRelation {
        id: 15004,
        schema: QUORATE_SCHEMA,
        name: "stats",
        columns: &[("node", Type::TEXT), ("name", Type::TEXT), ("value", Type::INT8)],
        inputs: Inputs::Statement,
        rows: stats,
    },
    ComputedRelation {
        id: 15030,
        schema: QUORATE_SCHEMA,
        name: "findings",
        columns: &[
            ("found_at", Type::TIMESTAMPTZ),
            ("node", Type::TEXT),
            ("tablespace", Type::TEXT),
            ("kind", Type::TEXT),
            ("detail", Type::TEXT),
        ],
        inputs: Inputs::Statement,
        rows: findings,
    },
];

fn bigint(number: u64) -> Value {
    i64::try_from(number).unwrap_or(i64::MAX).into()
}

fn nodes(cx: &Context) -> Result<Vec<Vec<Value>>> {
    let rows = cx.engine().cluster().status().nodes.into_iter().map(|node| {
        vec![
            node.name.into(),
            node.address.into(),
            if node.up { "up" } else { "down" }.into(),
            node.witness.into(),
            node.voter.into(),
            node.draining.into(),
            node.protocol.map(u32::from).into(),
            node.protocols.map(|range| u32::from(range.oldest)).into(),
            node.protocols.map(|range| u32::from(range.newest)).into(),
            node.disk_full.into(),
            node.disk_stalled.into(),
        ]
    });
    Ok(rows.collect())
}

fn tablespaces(cx: &Context) -> Result<Vec<Vec<Value>>> {
    let rows = cx.engine().cluster().status().tablespaces.into_iter().map(|tablespace| {
        vec![
            tablespace.name.into(),
            bigint(tablespace.view),
            tablespace.lock_site.into(),
            tablespace.write_quorum.into(),
            tablespace.recovery_quorum.into(),
            tablespace.available.into(),
            tablespace.min_copies.into(),
            tablespace.failures_tolerated.into(),
            describe_placement(&tablespace.placement).join(" ").into(),
        ]
    });
    Ok(rows.collect())
}

fn copies(cx: &Context) -> Result<Vec<Vec<Value>>> {
    let mut rows = Vec::new();
    for tablespace in cx.engine().cluster().status().tablespaces {
        for copy in tablespace.copies {
            let state = match copy.state {
                CopyState::Current => "current",
                CopyState::Stale => "stale",
                CopyState::Down => "down",
                CopyState::Damaged => "damaged",
            };
            rows.push(vec![
                tablespace.name.as_str().into(),
                copy.node.into(),
                copy.votes.into(),
                state.into(),
                copy.lag.map(bigint).into(),
                copy.copied_bytes.map(bigint).into(),
                copy.leaving.into(),
            ]);
        }
    }
    Ok(rows)
}

fn stats(cx: &Context) -> Result<Vec<Vec<Value>>> {
    let stats = cx.wait_for(cx.engine().stats())?;
    Ok(stats.into_iter().map(|stat| vec![stat.node.into(), stat.name.into(), bigint(stat.value)]).collect())
}

fn findings(cx: &Context) -> Result<Vec<Vec<Value>>> {
    let rows = cx.wait_for(cx.cluster().findings())?.into_iter().map(|finding| {
        let found_at = Timestamp::from_unix_micros(finding.found_at as i64);
        vec![
            found_at.into(),
            finding.node.into(),
            finding.tablespace.into(),
            finding.kind.name().into(),
            finding.detail.into(),
        ]
    });
    Ok(rows.collect())
}

/// The options that differ from their defaults, each as `name=value`.
pub fn describe_placement(placement: &Placement) -> Vec<String> {
    let copies = match &placement.copies {
        Copies::UpTo(_) => None,
        Copies::Count(count) => Some(count.to_string()),
        Copies::Named(names) => Some(Vec::from_iter(names.iter().map(String::as_str)).join(",")),
    };
    let votes: Vec<_> = placement.votes.iter().map(|(name, weight)| format!("{name}={weight}")).collect();
    let write_quorum = match placement.write_quorum {
        WriteQuorum::Majority => None,
        WriteQuorum::All => Some("all".to_owned()),
        WriteQuorum::Votes(votes) => Some(votes.to_string()),
    };
    let replace_after =
        Some(placement.replace_after).filter(|after| *after != Placement::default().replace_after);
    let options = [
        ("copies", copies),
        ("votes", (!votes.is_empty()).then(|| votes.join(","))),
        ("write_quorum", write_quorum),
        ("min_copies", placement.min_copies.map(|count| count.to_string())),
        ("lock_site", placement.lock_site.clone()),
        ("replace_after", replace_after.map(|after| format!("{}s", after.as_secs_f64()))),
    ];
    options.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?))).collect()
}
