//! Any server that speaks PostgreSQL's protocol.

use postgres::{Client, Config, NoTls, SimpleQueryMessage};

use crate::{Answer, Connection, Failure, Server};

impl From<postgres::Error> for Failure {
    fn from(error: postgres::Error) -> Self {
        Self {
            sqlstate: error.code().map(|state| state.code().to_owned()),
            message: error
                .as_db_error()
                .map_or_else(|| error.to_string(), |error| error.message().to_owned()),
        }
    }
}

impl Server for Config {
    fn connect(&self, database: Option<&str>) -> Result<Box<dyn Connection>, Failure> {
        let mut config = self.clone();
        if let Some(database) = database {
            config.dbname(database);
        }
        Ok(Box::new(Config::connect(&config, NoTls)?))
    }
}

impl Connection for Client {
    fn run(&mut self, sql: &str) -> Result<Answer, Failure> {
        let mut answer = Answer::default();
        for message in self.simple_query(sql)? {
            match message {
                SimpleQueryMessage::RowDescription(columns) => {
                    (answer.width, answer.rows) = (Some(columns.len()), Vec::new())
                }
                SimpleQueryMessage::Row(row) => {
                    answer.rows.push((0..row.len()).map(|n| row.get(n).map(str::to_owned)).collect())
                }
                SimpleQueryMessage::CommandComplete(count) => answer.count = count,
                _ => {}
            }
        }
        Ok(answer)
    }
}
