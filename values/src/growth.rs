//! Lists and strings that grow within the statement's memory.
//!
//! Memory is checked between calls, which is too late for a call that builds something many times the size
//! of its input. Such a call builds it with these.

use std::fmt::{self, Display, Write};

use crate::value::check_length;
use crate::{Error, Result};

/// Appends an item, unless the statement holds too much, or would once the list has doubled.
#[inline]
pub fn try_push<T>(list: &mut Vec<T>, item: T) -> Result<()> {
    quorate_memory::admit(if list.len() == list.capacity() { size_of_val(&list[..]) } else { 0 })?;
    list.push(item);
    Ok(())
}

/// Collects items until one fails, or the statement runs out of memory.
pub fn try_collect<T>(items: impl IntoIterator<Item = Result<T>>) -> Result<Vec<T>> {
    let items = items.into_iter();
    let expected = items.size_hint().0;
    quorate_memory::admit(expected.saturating_mul(size_of::<T>()))?;
    let mut list = Vec::with_capacity(expected);
    for item in items {
        try_push(&mut list, item?)?;
    }
    Ok(list)
}

/// Prints a value, unless the text would be too long for a value or for the statement's memory.
pub fn try_print(value: impl Display) -> Result<String> {
    let mut text = String::new();
    try_append(&mut text, value).map(|()| text)
}

pub fn try_append(text: &mut String, value: impl Display) -> Result<()> {
    let mut printer = Printer { text, failure: None };
    let _ = write!(printer, "{value}");
    printer.failure.map_or(Ok(()), Err)
}

struct Printer<'a> {
    text: &'a mut String,
    failure: Option<Error>,
}

impl Write for Printer<'_> {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        let length = self.text.len() + piece.len();
        if length > self.text.capacity()
            && let Err(error) = check_length(length)
        {
            self.failure = Some(error);
            return Err(fmt::Error);
        }
        self.text.push_str(piece);
        Ok(())
    }
}
