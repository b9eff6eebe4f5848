//! The classes of `inet`. A value's term is its network, so subnets lie together and supernets can be listed.

use super::{Extent, Operand, Search};
use crate::{Inet, Registry, Result, Value};

/// With the family first, and the prefix last.
fn term(address: Inet, prefix: u8) -> Vec<u8> {
    [address.width()].into_iter().chain(address.octets()).chain([prefix]).collect()
}

fn last_address(inet: Inet) -> Inet {
    inet.with_number(inet.number() | inet.host_mask())
}

fn extent(value: &Value) -> Result<Extent> {
    let leading = |inet: Inet| (inet.number() >> inet.width().saturating_sub(64)) as u64;
    let span = value.as_inet().map(|inet| (leading(inet.network()), leading(last_address(inet))));
    Ok(span.map_or(Extent::Empty, Extent::Interval))
}

fn subnets(operand: &Operand) -> Result<Search> {
    let between =
        |inet: Inet| Search::between(term(inet.network(), inet.prefix), term(last_address(inet), u8::MAX));
    Ok(operand.value.as_inet().map_or(Search::All, between))
}

fn supernets(operand: &Operand) -> Result<Search> {
    let Some(inet) = operand.value.as_inet() else { return Ok(Search::All) };
    Ok(Search::or(
        (0..=inet.prefix).map(|prefix| Search::Term(term(inet.with_prefix(prefix).network(), prefix))),
    ))
}

pub(super) fn declare(registry: &mut Registry) {
    let classes =
        [("gist", "inet_ops", false), ("spgist", "inet_ops", true), ("brin", "inet_inclusion_ops", true)];
    for (method, name, is_default) in classes {
        let class = registry.class(method, name, "inet");
        class.is_default = is_default;
        class.extent(extent).terms(|value, terms| {
            value.as_inet().into_iter().for_each(|inet| terms.add(term(inet.network(), inet.prefix)));
            Ok(())
        });
        for signature in ["<<(inet,inet)", "<<=(inet,inet)"] {
            class.left(signature, subnets).right(signature, supernets);
        }
        for signature in [">>(inet,inet)", ">>=(inet,inet)"] {
            class.left(signature, supernets).right(signature, subnets);
        }
        let overlapping = |operand: &Operand| Ok(Search::or([subnets(operand)?, supernets(operand)?]));
        class.left("&&(inet,inet)", overlapping).right("&&(inet,inet)", overlapping);
    }
}
