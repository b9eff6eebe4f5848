//! Certificates, channel binding and host rules, as libpq and the `quorate` commands meet them.

use std::path::Path;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::backup::run;
use crate::harness::{Node, PASSWORD, eventually};

type Authority = CertifiedIssuer<'static, KeyPair>;

fn named(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::new(["localhost".to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

fn authority(folder: &Path, name: &str) -> Authority {
    let mut parameters = named(name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    std::fs::write(folder.join(format!("{name}.crt")), authority.pem()).unwrap();
    authority
}

fn issue(folder: &Path, authority: &Authority, name: &str) {
    let (key, path) = (KeyPair::generate().unwrap(), folder.join(format!("{name}.key")));
    std::fs::write(path.with_extension("crt"), named(name).signed_by(&key, authority).unwrap().pem())
        .unwrap();
    std::fs::write(&path, key.serialize_pem()).unwrap();
    std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
}

/// Connects with psql and with `quorate status`, which must fare alike. Files are named relative to `folder`.
#[track_caller]
fn connect(node: &Node, folder: &Path, parameters: &str) -> Result<(), String> {
    let url = format!(
        "host=localhost hostaddr=127.0.0.1 port={} user=postgres dbname=postgres {parameters}",
        node.sql_port
    );
    let attempt = |program, arguments: &[&str]| {
        let mut command = Command::new(program);
        command.env_clear().env("PATH", std::env::var("PATH").unwrap()).env("HOME", folder);
        run(command.current_dir(folder).args(arguments).arg(&url)).map(drop)
    };
    let (theirs, ours) =
        (attempt("psql", &["-Xwc", ""]), attempt(env!("CARGO_BIN_EXE_quorate"), &["status", "--url"]));
    assert_eq!(theirs.is_ok(), ours.is_ok(), "{parameters}: {theirs:?} {ours:?}");
    theirs
}

/// Sends SIGHUP, and waits for one more line of the log that has `outcome`.
fn reload(node: &Node, outcome: &str) {
    let count = || std::fs::read_to_string(node.log()).unwrap().matches(outcome).count();
    let before = count();
    node.signal("HUP");
    eventually("the node has read its files", || (count() > before).then_some(()));
}

#[test]
fn one_root_file_trusts_the_generated_certificates_of_several_nodes() {
    let (nodes, folder) = ([Node::single(), Node::single()], tempfile::tempdir().unwrap());
    let [first, second] = nodes.each_ref().map(|node| std::fs::read(node.data().join("server.crt")).unwrap());
    std::fs::write(folder.path().join("first.crt"), &first).unwrap();
    std::fs::write(folder.path().join("both.crt"), [first, second].concat()).unwrap();
    for node in &nodes {
        connect(node, folder.path(), "sslmode=verify-full sslrootcert=both.crt").unwrap();
    }
    connect(&nodes[1], folder.path(), "sslmode=verify-ca sslrootcert=first.crt").unwrap_err();
    connect(&nodes[0], folder.path(), "host=other sslmode=verify-ca sslrootcert=first.crt").unwrap();
    connect(&nodes[0], folder.path(), "host=other sslmode=verify-full sslrootcert=first.crt").unwrap_err();
}

#[test]
fn rules_and_certificates_are_obeyed_and_reloaded() {
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path();
    let (ours, other) = (authority(folder, "ours"), authority(folder, "other"));
    ["server", "app"].iter().for_each(|name| issue(folder, &ours, name));
    issue(folder, &other, "stranger");
    let rules = |text| std::fs::write(folder.join("hba"), text).unwrap();
    rules(
        "hostssl all +apps 127.0.0.0/8 cert\nhost template1 all all reject\nhost all postgres all scram-sha-256",
    );
    let mut node = Node::new("n0");
    node.password = Some(PASSWORD);
    for (flag, file) in
        [("tls-cert", "server.crt"), ("tls-key", "server.key"), ("tls-ca", "ours.crt"), ("hba-file", "hba")]
    {
        node.flags.push(format!("--{flag}={}", folder.join(file).display()));
    }
    let node = node.started();
    let mut session = node.connect();
    session
        .batch_execute("CREATE ROLE apps; CREATE USER app IN ROLE apps; CREATE USER stranger IN ROLE apps")
        .unwrap();

    let bound =
        format!("password={PASSWORD} channel_binding=require sslmode=verify-full sslrootcert=ours.crt");
    let app = "user=app sslmode=require sslcert=app.crt sslkey=app.key";
    connect(&node, folder, &bound).unwrap();
    connect(&node, folder, app).unwrap();
    for (parameters, reason) in [
        ("password=wrong sslmode=require", "password authentication failed"),
        ("dbname=template1 sslmode=require", "pg_hba.conf rejects"),
        ("user=app sslmode=disable", "no pg_hba.conf entry"),
        ("user=app sslmode=require", "requires a valid client certificate"),
        (&format!("{app} user=stranger"), "certificate authentication failed"),
        ("user=stranger sslmode=require sslcert=stranger.crt sslkey=stranger.key", "SSL"),
    ] {
        let message = connect(&node, folder, parameters).unwrap_err();
        assert!(message.contains(reason), "{parameters}: {message}");
    }

    issue(folder, &other, "server");
    rules("host all all all ldap");
    reload(&node, "keeping the old");
    connect(&node, folder, &bound).unwrap();
    rules("host all postgres all md5");
    reload(&node, "reloaded");
    connect(&node, folder, &bound).unwrap_err();
    connect(&node, folder, &format!("{bound} sslrootcert=other.crt")).unwrap();
    connect(&node, folder, app).unwrap_err();
    session.batch_execute("SELECT 1").unwrap();
}

#[test]
fn openssls_certificates_are_used_or_their_fault_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let mut node = Node::new("n0");
    node.flags = ["--tls-cert=server.crt", "--tls-key=server.key"].map(String::from).to_vec();
    let request = "req -x509 -nodes -subj /CN=a -keyout server.key -out server.crt -newkey";
    for (key, reason) in [("ec -pkeyopt ec_paramgen_curve:P-521", "P-521"), ("rsa:1024", "RSA of 1024 bits")]
    {
        run(Command::new("openssl").current_dir(&folder).args(format!("{request} {key}").split(' ')))
            .unwrap();
        let message = run(node.command().current_dir(&folder)).unwrap_err();
        assert!(message.contains(reason), "{message}");
    }
    node.password = Some(PASSWORD);
    for (key, binding) in [
        ("rsa:2048", "require"),
        ("rsa:2048 -sha512 -sigopt rsa_padding_mode:pss", "require"),
        ("ed25519", "prefer"),
    ] {
        run(Command::new("openssl").current_dir(&folder).args(format!("{request} {key}").split(' ')))
            .unwrap();
        let mut command = node.command();
        command.current_dir(&folder);
        node.start_with(command);
        node.connect();
        let parameters =
            format!("password={PASSWORD} channel_binding={binding} sslmode=verify-ca sslrootcert=server.crt");
        connect(&node, folder.path(), &parameters).unwrap();
        node.kill();
    }
}
