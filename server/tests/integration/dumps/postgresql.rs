//! A real PostgreSQL server in a temporary folder.

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{PASSWORD, Reservation};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct PostgreSql {
    folder: TempDir,
    user: Option<u32>,
    reservation: Reservation,
}

impl PostgreSql {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let user = (folder.path().metadata().unwrap().uid() == 0).then_some(NOBODY);
        std::fs::write(folder.path().join("password"), PASSWORD).unwrap();
        for path in [folder.path(), &folder.path().join("password")] {
            chown(path, user, user).unwrap();
        }
        let server = Self { folder, user, reservation: Reservation::among(20_000..21_000) };
        let options = format!(
            "-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off -c jit=off \
             -c timezone=UTC",
            server.port()
        );
        let create = "--no-sync --locale=C.UTF-8 --username=postgres --auth=md5 --pwfile=password";
        for command in [
            server.command("initdb").args(create.split(' ')),
            server.command("pg_ctl").args(["start", "--wait", "--log=log", "-o", &options]),
        ] {
            let output = command.output().expect("PostgreSQL's server must be installed");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
        server
    }

    pub fn port(&self) -> u16 {
        self.reservation.port
    }

    fn command(&self, program: &str) -> Command {
        // Debian keeps the server's programs off the `PATH`.
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let installed = versions.map(|version| version.path().join("bin").join(program));
        let path = installed.filter(|path| path.exists()).min();
        let mut command = Command::new(path.unwrap_or_else(|| PathBuf::from(program)));
        command.current_dir(self.folder.path()).env("PGDATA", self.folder.path().join("data"));
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }
}

impl Drop for PostgreSql {
    fn drop(&mut self) {
        _ = self.command("pg_ctl").args(["stop", "--wait", "--mode=immediate"]).output();
    }
}
