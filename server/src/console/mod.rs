//! The console: one page that shows the cluster as this node sees it, and reloads itself.
//!
//! It reads what the `quorate.*` and `pg_stat_*` views read, and hides the same statements from the same
//! roles. It runs no SQL and opens no session, so it works without a quorum and with every session taken.

mod cluster;
mod findings;
mod load;
mod locks;
mod readers;
mod statements;
mod timeline;

use quorate_catalog::{Authority, Catalog, Oid};
use quorate_context::SqlNode;
use quorate_tools::html::{self, Html, html};
use quorate_values::datetime::Timestamp;

const REFRESH_SECONDS: u32 = 2;
/// What stands in for a statement that the viewer may not see.
const HIDDEN: &str = "hidden from this role";

/// Who is looking.
pub struct Viewer<'a> {
    pub authority: Authority,
    pub catalog: &'a Catalog,
    /// The catalog is current. Until it is, SQL too would show this role only the `quorate.*` views.
    pub is_confirmed: bool,
}

impl Viewer<'_> {
    fn role_name(&self, role: Oid) -> &str {
        self.catalog.role(role).map_or("(dropped)", |role| &role.name)
    }
}

pub async fn page(node: &SqlNode, viewer: &Viewer<'_>, is_paused: bool, nonce: &str) -> String {
    let (statements, waits, deadlocks, findings, reached) = tokio::join!(
        statements::slowest(node, viewer),
        locks::waits(node, viewer),
        locks::deadlocks(node, viewer),
        node.cluster.findings(),
        crate::readers::read(node)
    );
    let (status, links, now) = (node.cluster.status(), node.cluster.links(), Timestamp::now());
    let (periods, events) = (
        quorate_system::monitor::Monitor::of(node).history.periods(),
        quorate_system::monitor::Monitor::of(node).journal.events(),
    );
    let (tone, verdict) = cluster::verdict(&status, &links);
    let panels = [
        cluster::nodes(&status, &links, periods.last()),
        cluster::tablespaces(&status),
        findings::panel(&findings, now),
        load::plots(&periods, &events, now),
        timeline::panel(&events, now),
        statements,
        waits,
        deadlocks,
        readers::panel(&reached, now),
    ];
    let (refresh, switch) = match is_paused {
        true => (Html::default(), html!("<a href='.'>Resume</a>")),
        false => (
            html!("<meta http-equiv='refresh' content='{}'>", REFRESH_SECONDS),
            html!("<a href='?paused'>Pause</a>"),
        ),
    };
    let body = html!(
        "<header><h1>Quorate</h1>{}<small>Seen from {} by {} at {} UTC · {} · <a href='metrics'>Metrics</a></small>\
         </header><main>{}</main>",
        tone.badge(&verdict),
        node.cluster.name(),
        viewer.role_name(viewer.authority.role()),
        time_of_day(now),
        switch,
        panels.into_iter().collect::<Html>()
    );
    html::page(&format!("{verdict} · Quorate"), nonce, &refresh, &body)
}

const MICROS_PER_SECOND: i64 = 1_000_000;
const SECONDS_PER_DAY: i64 = 86_400;

fn time_of_day(moment: Timestamp) -> String {
    let second = (moment.0 / MICROS_PER_SECOND).rem_euclid(SECONDS_PER_DAY);
    format!("{:02}:{:02}:{:02}", second / 3600, second / 60 % 60, second % 60)
}

/// The time of day, and the day too unless it is today.
fn moment(then: Timestamp, now: Timestamp) -> Html {
    let day = |moment: Timestamp| moment.0 / MICROS_PER_SECOND / SECONDS_PER_DAY;
    let day = match day(now) - day(then) {
        ..=0 => String::new(),
        1 => "yesterday ".to_owned(),
        days => format!("{days} days ago "),
    };
    html!("<time>{}{}</time>", day, time_of_day(then))
}

fn statement(text: Option<&str>) -> Html {
    text.map_or(html!("<small>{}</small>", HIDDEN), |text| html!("<code class='statement'>{}</code>", text))
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
