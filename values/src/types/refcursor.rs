//! The type `refcursor`: the name of a cursor. It has neither equality nor order.

use super::{Type, Types};
use crate::{Datum, Environment, Result, Text};

#[derive(Debug)]
pub struct Refcursor(pub Text);

impl Type {
    pub const REFCURSOR: Type = Type::new(1790);
}

pub(super) fn types(types: &mut Types) {
    types.add::<Refcursor>(Type::REFCURSOR, "refcursor", 2201, &["", "c", "<unnamed portal 1>"]);
}

impl Datum for Refcursor {
    const TAG: u32 = Type::REFCURSOR.oid;
    const IS_ORDERED: bool = false;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        Ok(Self(text.into()))
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        self.store(out);
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, env: &dyn Environment) -> Result<Self> {
        Ok(Self(Text::new(env.client_encoding().decode(std::mem::take(bytes))?)))
    }

    fn send(&self, _: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        self.store(out);
        env.client_encoding().encode_from(out, start)
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.0.as_bytes());
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        str::from_utf8(bytes).ok().map(|name| Self(name.into()))
    }

    fn heap_size(&self) -> usize {
        self.0.len()
    }
}
