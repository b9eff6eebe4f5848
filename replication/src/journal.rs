//! What has happened to the cluster since this node started, and why, in words for the person on call.
//!
//! Each node keeps its own journal, by comparing one survey with the next, and logs every entry. So it
//! needs no quorum and no messages, and a healthy cluster adds nothing to it. Raft records that a view
//! changed but not why: the cause is what this node saw of the old lock site at the time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use quorate_latch::Mutex;
use tokio::time::{Instant, sleep};

use crate::cluster::Cluster;
use crate::config::{Member, NodeId, Tablespace, TablespaceId};
use crate::surveillance::Liveness;
use crate::survey::Survey;

const MAX_EVENTS: usize = 1000;
const SURVEY_INTERVAL: Duration = Duration::from_millis(250);
/// An ordinary view change is over before this, and is not reported as an outage as well.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// The time since 1970.
    pub at: Duration,
    pub kind: EventKind,
    /// The name of a node or a tablespace.
    pub subject: String,
    pub message: String,
    /// Something failed, as opposed to being asked for or mended.
    pub is_failure: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Node,
    View,
    Quorum,
    Availability,
}

impl EventKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::View => "view",
            Self::Quorum => "quorum",
            Self::Availability => "availability",
        }
    }
}

#[derive(Default)]
pub struct Journal(Mutex<VecDeque<Event>>);

impl Journal {
    /// Follows the cluster from now on.
    pub fn start(cluster: &Arc<Cluster>) -> Arc<Self> {
        let journal = Arc::new(Self::default());
        cluster.node.spawn(journal.clone().follow(cluster.clone(), Observer::new(cluster.survey())));
        journal
    }

    /// The remembered events, oldest first.
    pub fn events(&self) -> Vec<Event> {
        self.0.lock().iter().cloned().collect()
    }

    async fn follow(self: Arc<Self>, cluster: Arc<Cluster>, mut observer: Observer) {
        let (mut configs, mut news) = (cluster.watch_config(), cluster.node.news.subscribe());
        loop {
            for event in observer.observe(cluster.survey(), Instant::now()) {
                self.record(Event { at: cluster.wall_clock(), ..event });
            }
            tokio::select! {
                biased;
                _ = configs.changed() => {}
                _ = news.changed() => {}
                () = sleep(SURVEY_INTERVAL) => {}
            }
        }
    }

    fn record(&self, event: Event) {
        // A tablespace's name may hold line breaks, which must not start a line of the log.
        let line = format!("{}: {}", event.subject.escape_debug(), event.message);
        if event.is_failure {
            tracing::warn!(event = event.kind.name(), "{line}");
        } else {
            tracing::info!(event = event.kind.name(), "{line}");
        }
        let mut events = self.0.lock();
        if events.len() == MAX_EVENTS {
            events.pop_front();
        }
        events.push_back(event);
    }
}

/// What is said of a node or tablespace, or of why its view ended.
struct Observation {
    words: String,
    is_failure: bool,
}

impl Observation {
    fn routine(words: impl Into<String>) -> Self {
        Self { words: words.into(), is_failure: false }
    }

    fn failure(words: impl Into<String>) -> Self {
        Self { words: words.into(), is_failure: true }
    }

    fn about(self, kind: EventKind, subject: &str) -> Event {
        let Self { words: message, is_failure } = self;
        Event { at: Duration::ZERO, kind, subject: subject.to_owned(), message, is_failure }
    }
}

struct Observer {
    last: Survey,
    /// Why each view that is being replaced is ending. The evidence may be gone by the time it has.
    causes: BTreeMap<TablespaceId, Observation>,
    outages: BTreeMap<TablespaceId, Outage>,
}

struct Outage {
    since: Instant,
    is_reported: bool,
}

impl Observer {
    fn new(last: Survey) -> Self {
        Self { last, causes: BTreeMap::new(), outages: BTreeMap::new() }
    }

    fn observe(&mut self, survey: Survey, now: Instant) -> Vec<Event> {
        let (mut events, config) = (Vec::new(), &survey.config);
        for (id, member) in config.active_members() {
            let change = self.node_change(&survey, id, member);
            events.extend(change.map(|change| change.about(EventKind::Node, &member.name)));
        }
        for (id, member) in self.last.config.active_members() {
            if config.members.get(&id).is_none_or(|member| member.retired) {
                events
                    .push(Observation::routine("has left the cluster").about(EventKind::Node, &member.name));
            }
        }
        if config.cluster_version > self.last.config.cluster_version {
            let words = format!("is now of version {}, and refuses older releases", config.cluster_version);
            events.push(Observation::routine(words).about(EventKind::Node, "the cluster"));
        }
        for (id, tablespace) in &config.tablespaces {
            events.extend(self.quorum_change(&survey, *id, tablespace));
            let change = self.availability_change(&survey, *id, now);
            events.extend(change.map(|change| change.about(EventKind::Availability, &tablespace.name)));
        }
        self.causes.retain(|id, _| config.tablespaces.contains_key(id));
        self.outages.retain(|id, _| config.tablespaces.contains_key(id));
        self.last = survey;
        events
    }

    fn node_change(&self, survey: &Survey, id: NodeId, member: &Member) -> Option<Observation> {
        let Some(before) = self.last.config.members.get(&id) else {
            return Some(Observation::routine("has joined the cluster"));
        };
        Some(match (self.last.liveness(id), survey.liveness(id)) {
            (Liveness::Up, Liveness::Down) if survey.is_stopping(id) => Observation::routine("has stopped"),
            (Liveness::Up | Liveness::Unknown, Liveness::Down) => Observation::failure("is down"),
            (Liveness::Down, Liveness::Up) => Observation::routine("is up again"),
            (_, Liveness::Up) if survey.has_hung(id) != self.last.has_hung(id) => match survey.has_hung(id) {
                true => Observation::failure("has a disk that does not answer"),
                false => Observation::routine("has a disk that answers again"),
            },
            _ if member.draining && !before.draining => Observation::routine("is being removed"),
            _ => return None,
        })
    }

    fn quorum_change(&mut self, survey: &Survey, id: TablespaceId, now: &Tablespace) -> Option<Event> {
        let before = self.last.config.tablespaces.get(&id).filter(|before| before.view.id > 0);
        if now.view.id > 0 && before.is_none_or(|before| before.view.id != now.view.id) {
            let noted = self.causes.remove(&id);
            let cause = match before {
                None => Observation::routine("the tablespace is new"),
                Some(before) => noted.or_else(|| cause(survey, id, before, now)).unwrap_or_else(|| {
                    let site = survey.config.node_name(before.view.lock_site);
                    Observation::routine(format!("{site} handed over, or Raft's leader could not reach it"))
                }),
            };
            let (view, site) = (now.view.id, survey.config.node_name(now.view.lock_site));
            let words =
                format!("view {view} is led by {site}, because {}; {}", cause.words, quorum(survey, now));
            return Some(Observation { words, ..cause }.about(EventKind::View, &now.name));
        }
        let before = before?;
        if now.attempt.is_none() && now.successor.is_none() {
            self.causes.remove(&id);
        } else if !self.causes.contains_key(&id) {
            self.causes.extend(cause(survey, id, now, now).map(|cause| (id, cause)));
        }
        (before.assignment != now.assignment)
            .then(|| reassignment(survey, id, before, now).about(EventKind::Quorum, &now.name))
    }

    fn availability_change(
        &mut self,
        survey: &Survey,
        id: TablespaceId,
        now: Instant,
    ) -> Option<Observation> {
        if survey.is_available(id) {
            let outage = self.outages.remove(&id).filter(|outage| outage.is_reported)?;
            let seconds = (now - outage.since).as_secs_f64();
            return Some(Observation::routine(format!("is available again, after {seconds:.1} s")));
        }
        let outage = self.outages.entry(id).or_insert(Outage { since: now, is_reported: false });
        if now - outage.since < OUTAGE_TIMEOUT || std::mem::replace(&mut outage.is_reported, true) {
            return None;
        }
        Some(Observation::failure(match survey.missing_nodes(id).join(", ").as_str() {
            "" => "is unavailable until its view change ends".to_owned(),
            missing => format!("is unavailable, for lack of {missing}"),
        }))
    }
}

/// Why the view of `ending` is giving way to the next one of `now`, if anything shows it.
fn cause(survey: &Survey, id: TablespaceId, ending: &Tablespace, now: &Tablespace) -> Option<Observation> {
    let (view, config) = (ending.view, &survey.config);
    let site = config.node_name(view.lock_site);
    let successor = config.node_name(now.successor.unwrap_or(now.latest_view().lock_site));
    Some(if survey.is_stopping(view.lock_site) {
        Observation::routine(format!("{site} was told to stop"))
    } else if survey.liveness(view.lock_site) == Liveness::Down {
        Observation::failure(format!("{site} went down"))
    } else if config.has_ended(view.run) {
        Observation::routine(format!("{site} restarted"))
    } else if survey.has_damaged_copy(id, view.lock_site) {
        Observation::failure(format!("the copy on {site} is damaged"))
    } else if survey.is_full(view.lock_site) {
        Observation::failure(format!("the disk of {site} is full"))
    } else if survey.has_hung(view.lock_site) {
        Observation::failure(format!("the disk of {site} does not answer"))
    } else if !now.stays_on(view.lock_site) {
        Observation::routine(format!("the copy on {site} is being removed"))
    } else if successor != site && now.placement.lock_site.as_deref() == Some(successor) {
        Observation::routine(format!("{successor} is the preferred lock site"))
    } else {
        ending.successor?;
        Observation::routine(format!("{site} had more than its share of lock sites"))
    })
}

fn reassignment(survey: &Survey, id: TablespaceId, before: &Tablespace, now: &Tablespace) -> Observation {
    let name = |node| survey.config.node_name(node);
    let gained = now.assignment.copies().filter(|node| !before.assignment.contains(*node));
    let lost: Vec<_> = before.assignment.copies().filter(|node| !now.assignment.contains(*node)).collect();
    let mut changes: Vec<_> = gained.map(|node| format!("{} has caught up", name(node))).collect();
    changes.extend(lost.iter().map(|node| format!("{} no longer counts", name(*node))));
    if changes.is_empty() {
        changes.push("the quorum has changed".to_owned());
    }
    let has_failed = |node: &NodeId| {
        now.stays_on(*node) && !survey.is_stopping(*node) && !survey.has_sound_copy(id, *node)
    };
    Observation {
        words: format!("{}; {}", changes.join(", "), quorum(survey, now)),
        is_failure: lost.iter().any(has_failed),
    }
}

fn quorum(survey: &Survey, Tablespace { assignment, .. }: &Tablespace) -> String {
    let mut copies: Vec<_> = assignment.copies().map(|node| survey.config.node_name(node)).collect();
    copies.sort_unstable();
    let (needed, votes) = (assignment.write_quorum, assignment.votes.values().sum::<u32>());
    format!("writes need {needed} of {votes} votes ({})", copies.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Change, Config};

    struct Story {
        config: Config,
        observer: Observer,
        now: Instant,
    }

    impl Story {
        fn new() -> Self {
            let config = Config::example(3, 3);
            Self { observer: Observer::new(Survey::example(&config, &[])), config, now: Instant::now() }
        }

        fn told(&mut self, down: &[u64]) -> Vec<String> {
            let events = self.observer.observe(Survey::example(&self.config, down), self.now);
            events.iter().map(|event| format!("{} {}", event.subject, event.message)).collect()
        }

        fn assign(&mut self, view: u64, copies: &[u64]) {
            let assignment = self.config.assign(self.config.tablespace(), copies.iter().copied().map(NodeId));
            self.config.change(Change::Assign { view, assignment }).unwrap();
        }
    }

    #[test]
    fn a_view_change_keeps_its_cause_though_the_node_is_back_before_it_ends() {
        let mut story = Story::new();
        assert_eq!(story.told(&[]), [""; 0]);
        story.config.change(Change::BeginView(NodeId(2))).unwrap();
        assert_eq!(story.told(&[0]), ["n0 is down"]);
        story.assign(2, &[1, 2]);
        let view = "pg_default view 2 is led by n2, because n0 went down; writes need 2 of 2 votes (n1, n2)";
        assert_eq!(story.told(&[]), ["n0 is up again", view]);
        story.assign(2, &[0, 1, 2]);
        assert_eq!(story.told(&[]), ["pg_default n0 has caught up; writes need 2 of 3 votes (n0, n1, n2)"]);
    }

    #[test]
    fn a_handover_is_told_from_a_failure() {
        let mut story = Story::new();
        for change in [Change::Succeed(Some(NodeId(1))), Change::BeginView(NodeId(1))] {
            story.config.change(change).unwrap();
            assert_eq!(story.told(&[]), [""; 0]);
        }
        story.assign(2, &[0, 1, 2]);
        assert!(story.told(&[])[0].contains("because n0 had more than its share"));
    }

    #[test]
    fn an_outage_is_reported_once_and_only_if_it_lasts() {
        let mut story = Story::new();
        assert_eq!(story.told(&[1, 2]), ["n1 is down", "n2 is down"]);
        story.now += OUTAGE_TIMEOUT;
        assert_eq!(story.told(&[1, 2]), ["pg_default is unavailable, for lack of n1, n2"]);
        assert_eq!(story.told(&[1, 2]), [""; 0]);
        assert_eq!(story.told(&[2]), ["n1 is up again", "pg_default is available again, after 2.0 s"]);
    }
}
