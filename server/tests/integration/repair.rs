//! Damaged files and full disks, under real processes.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use postgres::{Client, NoTls};

use crate::harness::{Node, eventually, lock_site, missing_tool, rows, sqlstate, wait_healthy};

const MARKER: &str = "the needle in the haystack";
const SUMMARY: &str =
    "SELECT count(*), sum(length(body)), count(*) FILTER (WHERE body LIKE 'the n%') FROM stock";

/// Nodes with so little memory that a few megabytes are flushed.
fn small_nodes<const COUNT: usize>() -> [Node; COUNT] {
    let mut nodes: [Node; COUNT] = std::array::from_fn(|number| Node::new(&format!("n{number}")));
    let peers = nodes.each_ref().map(|node| format!("127.0.0.1:{}", node.peer_port)).join(",");
    for node in &mut nodes {
        node.flags = ["--join", &peers, "--cache-size", "16MB"].map(String::from).into();
    }
    nodes
}

fn start_all(nodes: &mut [Node]) {
    nodes.iter_mut().for_each(Node::start);
    wait_healthy(nodes);
}

/// Where the marker is in those files of the node's copy of `pg_default` whose names begin so.
fn markers(node: &Node, prefix: &str) -> Vec<(PathBuf, usize)> {
    let named = |folder: &Path, prefix: &str| -> Vec<PathBuf> {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries
            .filter(|it| it.file_name().to_string_lossy().starts_with(prefix))
            .map(|it| it.path())
            .collect()
    };
    let mut found = Vec::new();
    for path in named(&node.data(), "tablespace-1663-").iter().flat_map(|folder| named(folder, prefix)) {
        let contents = fs::read(&path).unwrap_or_default();
        let is_marker = |at: &usize| contents[*at] == b't' && contents[*at..].starts_with(MARKER.as_bytes());
        found.extend((0..contents.len()).filter(is_marker).map(|at| (path.clone(), at)));
    }
    found
}

fn flip(path: &Path, at: usize) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, at as u64).unwrap();
    file.write_all_at(&[byte[0] ^ 0x20], at as u64).unwrap();
}

fn damage(node: &Node, prefix: &str) {
    let found =
        eventually("the marker is on disk", || Some(markers(node, prefix)).filter(|it| !it.is_empty()));
    found.iter().for_each(|(path, at)| flip(path, *at));
}

/// Returns once the marked row has been flushed.
fn load(nodes: &[Node]) -> Vec<String> {
    let mut client = nodes[0].connect();
    let sql = format!(
        "CREATE TABLE stock (id int PRIMARY KEY, kind int, body text); CREATE INDEX ON stock (kind);
         CREATE TABLE sales (id int PRIMARY KEY, body text); INSERT INTO sales VALUES (0, 'first');
         INSERT INTO stock VALUES (300, 0, '{MARKER}');
         INSERT INTO stock SELECT n, n % 7, repeat('x', 500) FROM generate_series(1, 600) n WHERE n <> 300"
    );
    client.batch_execute(&sql).unwrap();
    client
        .batch_execute("CREATE TABLE ballast AS SELECT repeat('x', 1900) FROM generate_series(1, 1700)")
        .unwrap();
    for node in nodes {
        eventually("the rows are flushed", || (!markers(node, "rows").is_empty()).then_some(()));
    }
    rows(&mut client, SUMMARY)
}

/// Whether `quorate check` succeeds, and what it prints.
fn check(node: &Node) -> (bool, String) {
    let url = format!("host=127.0.0.1 port={} user=postgres", node.sql_port);
    let output =
        Command::new(env!("CARGO_BIN_EXE_quorate")).env_clear().args(["check", "--url", &url]).output();
    let output = output.unwrap();
    (output.status.success(), String::from_utf8(output.stdout).unwrap())
}

fn wait_repaired(nodes: &[Node]) {
    wait_healthy(nodes);
    eventually("a check finds nothing", || check(&nodes[0]).0.then_some(()));
    wait_healthy(nodes);
}

fn wait_for_finding(client: &mut Client, node: &Node, kind: &str) {
    let sql = format!("SELECT 1 FROM quorate.findings WHERE node = '{}' AND kind = '{kind}'", node.name);
    eventually(&format!("{kind} damage is reported"), || {
        rows(client, &sql)
            .pop()
            .or_else(|| client.simple_query("SELECT * FROM quorate_check()").ok().and(None))
    });
}

/// Sells through one node while `body` runs. Every acknowledged sale must last.
fn under_load(nodes: &mut [Node], gateway: usize, stock: &[String], body: impl FnOnce(&mut [Node])) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (mut client, stopped) = (nodes[gateway].connect(), AtomicBool::new(false));
    let sold = std::thread::scope(|scope| {
        let seller = scope.spawn(|| {
            let mut sold = vec!["0".to_owned()];
            for id in (1..).take_while(|_| !stopped.load(Relaxed)) {
                match client.batch_execute(&format!("INSERT INTO sales VALUES ({id})")) {
                    Ok(()) => sold.push(id.to_string()),
                    Err(error) => assert_eq!(sqlstate(Err::<(), _>(error)), "40001"),
                }
                std::thread::sleep(Duration::from_millis(20));
            }
            sold
        });
        let stop = Stop(&stopped);
        body(nodes);
        drop(stop);
        seller.join().unwrap()
    });
    assert!(sold.len() > 1);
    assert_eq!(rows(&mut client, "SELECT id FROM sales ORDER BY id"), sold);
    assert_eq!(rows(&mut client, SUMMARY), stock);
}

#[test]
fn damage_to_rows_log_and_raft_state_is_found_and_healed_under_load() {
    let mut nodes = small_nodes::<3>();
    start_all(&mut nodes);
    let stock = load(&nodes);
    wait_repaired(&nodes);
    let victim = lock_site(&nodes);
    let mut client = nodes[(victim + 1) % 3].connect();
    assert_eq!(rows(&mut client, "SELECT * FROM quorate.findings"), [""; 0]);

    under_load(&mut nodes, (victim + 1) % 3, &stock, |nodes| {
        let (damaged_file, _) = markers(&nodes[victim], "rows").remove(0);
        damage(&nodes[victim], "rows");
        wait_for_finding(&mut client, &nodes[victim], "rows");
        wait_repaired(nodes);
        eventually("the damaged file is removed", || (!damaged_file.exists()).then_some(()));

        let log_marker = |client: &mut Client| {
            client.batch_execute(&format!("UPDATE sales SET body = '{MARKER}' WHERE id = 0")).unwrap();
        };
        log_marker(&mut client);
        damage(&nodes[victim], "log-");
        wait_for_finding(&mut client, &nodes[victim], "log");
        wait_repaired(nodes);

        log_marker(&mut client);
        eventually("the marker is logged", || markers(&nodes[victim], "log-").pop());
        nodes[victim].terminate();
        damage(&nodes[victim], "log-");
        flip(&nodes[victim].data().join("raft"), 40);
        nodes[victim].start();
        wait_for_finding(&mut client, &nodes[victim], "set aside");
        wait_for_finding(&mut client, &nodes[victim], "file");
        wait_repaired(nodes);

        nodes[victim].kill();
        let raft = nodes[victim].data().join("raft");
        [40, fs::read(&raft).unwrap().len() - 40].into_iter().for_each(|at| flip(&raft, at));
        nodes[victim].start();
        wait_repaired(nodes);
        assert!(nodes[victim].data().join("raft.old").exists());
    });
    let counted = "SELECT sum(value) > 0 FROM quorate.stats WHERE name = 'findings'";
    assert_eq!(rows(&mut client, counted), ["t"]);
}

#[test]
fn a_lone_node_names_the_damaged_table_and_serves_the_others() {
    let mut nodes = small_nodes::<1>();
    start_all(&mut nodes);
    load(&nodes);
    nodes[0].kill();
    damage(&nodes[0], "rows");
    flip(&nodes[0].data().join("identity"), 12);
    nodes[0].start();
    let mut client = nodes[0].connect();
    for id in 1..4 {
        let error = client.simple_query(SUMMARY).unwrap_err();
        assert!(error.as_db_error().unwrap().message().contains("table \"stock\""), "{error:?}");
        assert_eq!(sqlstate(Err::<(), _>(error)), "XX001");
        assert_eq!(rows(&mut client, "SELECT count(*) FROM ballast"), ["1700"]);
        client.batch_execute(&format!("INSERT INTO sales VALUES ({id})")).unwrap();
    }
    let (is_clean, report) = check(&nodes[0]);
    assert!(!is_clean && report.contains("table \"stock\" cannot be read"), "{report}");
}

#[test]
fn a_check_finds_an_index_that_has_drifted_from_its_table() {
    let node = Node::single();
    let mut client = node.connect();
    let define = |body: &str| {
        format!(
            "CREATE OR REPLACE FUNCTION rank_of(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT {body}'"
        )
    };
    client.batch_execute(&define("$1 % 10")).unwrap();
    let sql = "CREATE TABLE parts (id int PRIMARY KEY, name text UNIQUE, tags int[], note text);
               CREATE INDEX by_rank ON parts (rank_of(id)); CREATE INDEX ON parts USING gin (tags);
               CREATE INDEX ON parts (name DESC) INCLUDE (note) WHERE id > 50;
               INSERT INTO parts SELECT n, nullif(n, 9), ARRAY[n, n % 3], 'note' FROM generate_series(1, 200) n;
               UPDATE parts SET note = 'changed', tags = '{7}' WHERE id % 4 = 0; DELETE FROM parts WHERE id % 5 = 0;
               ALTER TABLE parts ADD COLUMN weight int DEFAULT 3; CREATE INDEX ON parts (weight)";
    client.batch_execute(sql).unwrap();
    assert_eq!(check(&node), (true, "No damage or difference was found.\n".into()));

    client.batch_execute(&define("$1 % 11")).unwrap();
    let (is_clean, report) = check(&node);
    assert!(!is_clean && report.contains("index \"by_rank\" does not match table \"parts\""), "{report}");
    assert_eq!(rows(&mut client, "SELECT kind FROM quorate.findings"), ["index"]);
    assert!(crate::web::get(&node, "/").contains("Damage found"));
    client.batch_execute("REINDEX INDEX by_rank; CREATE ROLE visitor LOGIN").unwrap();
    assert!(check(&node).0);
    let mut visitor = node.config().user("visitor").connect(NoTls).unwrap();
    assert_eq!(sqlstate(visitor.simple_query("SELECT * FROM quorate_check()")), "42501");
}

fn crc32(bytes: &[u8]) -> u32 {
    let shift = |sum: u32, _| (sum >> 1) ^ (0xEDB8_8320 * (sum & 1));
    !bytes.iter().fold(!0, |sum, byte| (0..8).fold(sum ^ u32::from(*byte), shift))
}

/// Swaps two keys in each page of the node's rows that has both, and gives those pages their new checksums.
fn swap_keys(node: &Node, keys: [&str; 2]) {
    let path = markers(node, "rows").remove(0).0;
    let mut file = fs::read(&path).unwrap();
    for number in 2..file.len() / 4096 {
        let page = &mut file[number * 4096..][..4096];
        let [Some(one), Some(other)] =
            keys.map(|key| page.windows(key.len()).position(|it| it == key.as_bytes()))
        else {
            continue;
        };
        (0..keys[0].len()).for_each(|at| page.swap(one + at, other + at));
        let (checksum, group, slot) = (crc32(page), (number - 2) / 1025, (number - 2) % 1025);
        file[(1 + group * 1025) * 4096 + slot * 4..][..4].copy_from_slice(&checksum.to_le_bytes());
    }
    fs::write(path, file).unwrap();
}

fn mends_deleted_rows_that_are_out_of_order_in_every_copy(nodes: &mut [Node]) {
    start_all(nodes);
    let sql = "CREATE TABLE gone (name text COLLATE \"C\" PRIMARY KEY); INSERT INTO gone SELECT 'tombstone ' || generate_series(1, 4)";
    [sql, "DELETE FROM gone"].into_iter().for_each(|sql| nodes[0].connect().batch_execute(sql).unwrap());
    let stock = load(nodes);
    let (mut client, flushes) =
        (nodes[0].connect(), "SELECT min(value) > 0 FROM quorate.stats WHERE name = 'flushes'");
    eventually("the flushes end", || (rows(&mut client, flushes) == ["t"]).then_some(()));
    nodes.iter_mut().for_each(Node::kill);
    nodes.iter().for_each(|node| swap_keys(node, ["tombstone 2", "tombstone 3"]));
    start_all(nodes);

    let (is_clean, report) = check(&nodes[0]);
    assert!(!is_clean && report.matches("take a new base").count() == nodes.len(), "{report}");
    assert!(check(&nodes[0]).0);
    let mut client = nodes[0].connect();
    assert_eq!(rows(&mut client, SUMMARY), stock);
    assert_eq!(
        rows(&mut client, "SELECT max(value) FROM quorate.stats WHERE name = 'damaged_copies'"),
        ["0"]
    );
}

#[test]
fn deleted_rows_out_of_order_are_reported_once_and_mended_without_a_good_copy() {
    mends_deleted_rows_that_are_out_of_order_in_every_copy(&mut small_nodes::<1>());
    mends_deleted_rows_that_are_out_of_order_in_every_copy(&mut small_nodes::<3>());
}

/// A tmpfs in a mount namespace of its own, reached through the root of the process that holds it.
struct SmallFilesystem {
    holder: Child,
    path: PathBuf,
    _mount_point: tempfile::TempDir,
}

impl SmallFilesystem {
    fn under(node: &Node) -> Option<Self> {
        let mount_point = tempfile::tempdir().unwrap();
        let script = "mount -t tmpfs -o size=32m tmpfs \"$0\" && echo mounted && read line";
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script]).arg(mount_point.path());
        let mounted =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().ok().and_then(|mut holder| {
                let answer = BufReader::new(holder.stdout.take().unwrap()).lines().next();
                let path = format!("/proc/{}/root{}", holder.id(), mount_point.path().display()).into();
                let filesystem = Self { holder, path, _mount_point: mount_point };
                answer.and(fs::create_dir(filesystem.path.join("data")).ok()).map(|()| filesystem)
            });
        match &mounted {
            Some(filesystem) => {
                std::os::unix::fs::symlink(filesystem.path.join("data"), node.data()).unwrap()
            }
            None => missing_tool("a full disk, as `unshare` cannot mount a tmpfs here"),
        }
        mounted
    }

    fn fill(&self) {
        let mut file = File::options().create(true).append(true).open(self.path.join("filler")).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
    }

    fn free(&self) {
        fs::remove_file(self.path.join("filler")).unwrap();
    }
}

impl Drop for SmallFilesystem {
    fn drop(&mut self) {
        drop(self.holder.stdin.take());
        self.holder.wait().unwrap();
    }
}

/// Inserts batches of `batch` rows until one is refused for want of space. Returns how many rows were taken.
fn insert_until_full(client: &mut Client, table: &str, batch: usize) -> usize {
    let sql = format!(
        "INSERT INTO {table} SELECT string_agg(md5(n || ':' || i), '') \
                 FROM generate_series(1, {batch}) n, generate_series(1, 100) i GROUP BY n"
    );
    let mut taken = 0;
    let refusal =
        eventually("the disk is full", || client.batch_execute(&sql).inspect(|()| taken += batch).err());
    assert_eq!(sqlstate(Err::<(), _>(refusal)), "53100");
    taken
}

#[test]
fn a_small_filesystem_is_filled_and_freed() {
    let [mut node] = small_nodes();
    let Some(filesystem) = SmallFilesystem::under(&node) else { return };
    node.start();
    let mut client = node.connect();
    client.batch_execute("CREATE TABLE kept (body text); CREATE TABLE hoard (body text)").unwrap();
    client.batch_execute("INSERT INTO kept VALUES ('before')").unwrap();

    filesystem.fill();
    let mut kept = 1 + insert_until_full(&mut client, "kept", 1);
    assert_eq!(rows(&mut client, "SELECT disk_full FROM quorate.nodes"), ["t"]);
    node.kill();
    filesystem.fill();
    node.start();
    let mut client = node.connect();
    kept += insert_until_full(&mut client, "kept", 1);
    assert_eq!(rows(&mut client, "SELECT count(*) FROM kept"), [kept.to_string()]);
    filesystem.free();
    let insert = |client: &mut Client| {
        eventually("writes resume", || client.batch_execute("INSERT INTO kept VALUES ('after')").ok());
    };
    insert(&mut client);

    // Flushing and trimming give a little room back each time, until the rows alone fill the disk.
    let mut hoarded = 0;
    eventually("the disk stays full", || {
        let taken = insert_until_full(&mut client, "hoard", 60);
        hoarded += taken;
        std::thread::sleep(Duration::from_secs(2));
        (taken == 0 && rows(&mut client, "SELECT disk_full FROM quorate.nodes") == ["t"]).then_some(())
    });
    assert_eq!(rows(&mut client, "SELECT count(*) FROM hoard"), [hoarded.to_string()]);
    client.batch_execute("TRUNCATE hoard").unwrap();
    insert(&mut client);
    let sql = "INSERT INTO hoard SELECT repeat('x', 1500) FROM generate_series(1, 2000)";
    eventually("the table's space can be used again", || client.batch_execute(sql).ok());
    node.kill();
    node.start();
    assert_eq!(rows(&mut node.connect(), "SELECT count(*) FROM kept"), [(kept + 2).to_string()]);
    assert!(check(&node).0);
}

#[test]
fn a_node_with_a_full_disk_stops_no_writes_and_catches_up() {
    let mut nodes = small_nodes::<3>();
    let Some(filesystem) = SmallFilesystem::under(&nodes[0]) else { return };
    start_all(&mut nodes);
    let stock = load(&nodes);
    let mut client = nodes[1].connect();
    under_load(&mut nodes, 1, &stock, |nodes| {
        filesystem.fill();
        let state = "SELECT state FROM quorate.copies WHERE tablespace = 'pg_default' AND node = 'n0'";
        eventually("the copy stops counting", || (rows(&mut client, state) == ["stale"]).then_some(()));
        client.batch_execute("INSERT INTO ballast SELECT * FROM ballast").unwrap();
        assert_eq!(rows(&mut nodes[0].connect(), "SELECT count(*) FROM ballast"), ["3400"]);
        filesystem.free();
        wait_repaired(nodes);
    });
}
