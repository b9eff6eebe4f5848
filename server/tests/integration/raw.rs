//! A client that sends the protocol's messages one by one, and summarises the replies as text.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::TIMEOUT;

pub struct Raw {
    stream: TcpStream,
    /// The process id and secret that a cancel request needs.
    pub key: Vec<u8>,
}

fn strings(bytes: &[u8]) -> Vec<String> {
    bytes.split(|&byte| byte == 0).map(|text| String::from_utf8_lossy(text).into_owned()).collect()
}

fn integer(bytes: &mut &[u8]) -> i32 {
    i32::from_be_bytes(bytes.split_off(..4).unwrap().try_into().unwrap())
}

fn summarise(kind: char, body: &[u8]) -> String {
    let mut rest = body.get(2..).unwrap_or_default();
    let mut items = Vec::new();
    match kind {
        'E' | 'N' => {
            items.extend(strings(body).iter().find_map(|field| field.strip_prefix('C').map(String::from)))
        }
        'C' | 'Z' => items.push(strings(body).remove(0)),
        'S' => items.push(strings(body)[..2].join("=")),
        'A' => items.push(strings(&body[4..])[..2].join("=")),
        'd' => items.push(body.escape_ascii().to_string()),
        't' | 'T' | 'D' => {
            while !rest.is_empty() {
                items.push(next_item(kind, &mut rest));
            }
        }
        _ => return kind.to_string(),
    }
    format!("{kind}({})", items.join(","))
}

fn next_item(kind: char, rest: &mut &[u8]) -> String {
    match kind {
        't' => integer(rest).to_string(),
        'T' => {
            let name = strings(rest).remove(0);
            let column = rest.split_off(..name.len() + 19).unwrap();
            format!("{name}:{}", integer(&mut &column[name.len() + 7..]))
        }
        _ => match usize::try_from(integer(rest)) {
            Ok(length) => rest.split_off(..length).unwrap().escape_ascii().to_string(),
            Err(_) => "NULL".to_owned(),
        },
    }
}

impl Raw {
    /// Opens a socket and says nothing.
    pub fn open(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream, key: Vec::new() }
    }

    pub fn connect(port: u16) -> Self {
        let mut raw = Self::open(port);
        let greeting = raw.start(3 << 16, "user\0postgres\0").until('Z');
        assert!(greeting.ends_with("K Z(I)"), "{greeting}");
        raw
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.stream.write_all(bytes).unwrap();
        self
    }

    /// A message without a type, as the first of a connection is.
    pub fn packet(&mut self, parts: &[&[u8]]) -> &mut Self {
        let body = parts.concat();
        self.bytes(&[&(body.len() as u32 + 4).to_be_bytes(), &body[..]].concat())
    }

    pub fn start(&mut self, version: u32, parameters: &str) -> &mut Self {
        self.packet(&[&version.to_be_bytes(), parameters.as_bytes(), &[0]])
    }

    pub fn message(&mut self, kind: u8, parts: &[&[u8]]) -> &mut Self {
        self.bytes(&[kind]).packet(parts)
    }

    pub fn send_query(&mut self, sql: impl AsRef<[u8]>) -> &mut Self {
        self.message(b'Q', &[sql.as_ref(), &[0]])
    }

    pub fn query(&mut self, sql: impl AsRef<[u8]>) -> String {
        self.send_query(sql).until('Z')
    }

    pub fn parse(&mut self, name: &str, sql: &str) -> &mut Self {
        self.message(b'P', &[name.as_bytes(), &[0], sql.as_bytes(), &[0; 3]])
    }

    /// Binds values in text, and asks for the result in text.
    pub fn bind(&mut self, portal: &str, statement: &str, values: &[&str]) -> &mut Self {
        let count = (values.len() as u16).to_be_bytes();
        let values =
            values.iter().map(|value| [&(value.len() as u32).to_be_bytes(), value.as_bytes()].concat());
        let values = values.collect::<Vec<_>>().concat();
        self.message(
            b'B',
            &[portal.as_bytes(), &[0], statement.as_bytes(), &[0; 3], &count, &values, &[0; 2]],
        )
    }

    /// `target` is `S` for a statement or `P` for a portal.
    pub fn describe(&mut self, target: u8, name: &str) -> &mut Self {
        self.message(b'D', &[&[target], name.as_bytes(), &[0]])
    }

    pub fn execute(&mut self, portal: &str, limit: u32) -> &mut Self {
        self.message(b'E', &[portal.as_bytes(), &[0], &limit.to_be_bytes()])
    }

    /// Parses, binds and executes a statement.
    pub fn pipe(&mut self, sql: &str) -> &mut Self {
        self.parse("", sql).bind("", "", &[]).execute("", 0)
    }

    pub fn sync(&mut self) -> String {
        self.message(b'S', &[]).until('Z')
    }

    /// The replies up to one of type `last`, or else up to the word `closed`.
    pub fn until(&mut self, last: char) -> String {
        let mut replies = Vec::new();
        loop {
            let mut header = [0; 5];
            if let Err(error) = self.stream.read_exact(&mut header) {
                assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "no more after {replies:?}");
                replies.push("closed".to_owned());
                return replies.join(" ");
            }
            let (kind, mut body) = (header[0] as char, vec![0; integer(&mut &header[1..]) as usize - 4]);
            self.stream.read_exact(&mut body).unwrap();
            replies.push(summarise(kind, &body));
            match kind {
                'K' => self.key = body,
                _ if kind == last => return replies.join(" "),
                _ => {}
            }
        }
    }
}
