//! The SQL scripts on a node inside this process, which links no wire protocol, Parquet, S3 or tools.

mod indexes;
mod node;
mod transcript;

use quorate_scripts::Server;

use node::Node;

#[test]
fn sql_scripts() {
    let is_recording = quorate_scripts::is_recording();
    match std::env::var("SLT_URL") {
        Ok(url) => {
            let server: postgres::Config = url.parse().expect("SLT_URL is a connection string");
            quorate_scripts::run(&server, is_recording)
        }
        Err(_) => quorate_scripts::run(&Node::start(), is_recording),
    }
}

#[test]
fn a_node_that_was_given_no_columnar_formats_refuses_them() {
    let node = Node::start();
    let outcome = node.connect(None).unwrap().run("COPY (SELECT 1) TO STDOUT (FORMAT parquet)");
    let failure = outcome.err().unwrap();
    assert_eq!(failure.sqlstate.as_deref(), Some("0A000"));
    assert!(failure.message.contains("Parquet"), "{failure}");
}
