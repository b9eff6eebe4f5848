//! Prudent against basic two-phase commit, on a load shaped like Boutros's (1994).

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use quorate_txn::{Access, Isolation, Options, Result, Session, Space};

use crate::{Violation, Weather};

const NODES: usize = 6;
const CLIENTS_PER_NODE: usize = 10;
const ITEMS_PER_NODE: u16 = 4096;
const WORK_PER_ITEM: Duration = Duration::from_millis(50);
const TIMEOUT: Duration = Duration::from_secs(1);
const WARM_UP: Duration = Duration::from_secs(3);

/// Writes 7 to 12 items: at home four times in ten, otherwise spread over two to six nodes.
async fn transact(session: &Session, mut spaces: Vec<Space>, random: &mut Rng) -> Result<()> {
    random.shuffle(&mut spaces[1..]);
    spaces.truncate(if random.u8(..10) < 4 { 1 } else { random.usize(2..=NODES) });
    let transaction = session.begin(Isolation::ReadCommitted);
    for space in spaces.iter().cycle().take(random.usize(7..=12)) {
        let statement = transaction.statement(Access::default());
        statement.put(*space, &random.u16(..ITEMS_PER_NODE).to_be_bytes(), Bytes::new());
        statement.finish().await?;
        tokio::time::sleep(WORK_PER_ITEM).await;
    }
    transaction.commit().await
}

fn run(seed: u64, options: Options, weather: Weather, period: Duration) -> Result<String, Violation> {
    let (mut world, mut spaces) = super::start(seed, NODES, options)?;
    world.set_weather(weather);
    for node in 0..NODES {
        let engine = world.engine(node).ok_or("a node is down")?;
        for client in 0..CLIENTS_PER_NODE {
            let (session, spaces, mut random) =
                (engine.session(client as i32), spaces.clone(), world.random.fork());
            world.spawn(node, async move {
                loop {
                    // The counters say what became of it.
                    _ = transact(&session, spaces.clone(), &mut random).await;
                }
            });
        }
        spaces.rotate_left(1);
    }
    world.run_for(WARM_UP)?;
    let counts = super::measure(&mut world, period)?;
    let (commits, aborts) = (counts["commits"], counts["aborts_by_missing_vote"]);
    let (rate, messages) = (commits / period.as_secs_f64(), counts["transaction_messages"] / commits);
    Ok(format!("{rate:.1} | {:.2}% | {messages:.1}", 100.0 * aborts / (aborts + counts["two_phase_commits"])))
}

pub fn compare(seed: u64, period: Duration, print: impl Fn(String)) -> Result<(), Violation> {
    let calm = Weather { delay_ms: 12..=20, ..Weather::FAIR };
    let conditions = [
        ("no faults", calm.clone()),
        ("0.2% loss", Weather { loss: 0.002, ..calm.clone() }),
        ("1% loss", Weather { loss: 0.01, ..calm.clone() }),
        ("1% stalled up to 1.8 s", Weather { straggling: 0.01, straggle_ms: 1800, ..calm }),
    ];
    let protocols =
        [("basic", 0, TIMEOUT), ("basic, doubled timeout", 0, 2 * TIMEOUT), ("prudent", 1, TIMEOUT)];
    print("| Messages | Protocol | Commits/s | Votes that ended in abort | Messages per commit |\n|---|---|---|---|---|".into());
    for (condition, weather) in conditions {
        for (protocol, second_chances, vote_timeout) in protocols {
            let options = Options {
                second_chances,
                vote_timeout,
                vote_resend_after: vote_timeout,
                resend_after: Duration::from_millis(100),
                ..Options::default()
            };
            print(format!("| {condition} | {protocol} | {} |", run(seed, options, weather.clone(), period)?));
        }
    }
    Ok(())
}
