//! CREATE COLLATION.

use quorate_values::Result;

use super::{CollationSource, Ddl, Parser, options};

pub(super) fn create(p: &mut Parser) -> Result<Ddl> {
    let (if_not_exists, name) = (p.eat("if not exists"), p.name()?);
    let source = if p.eat("from") {
        CollationSource::Copy(p.name()?)
    } else if p.at("( from =") {
        p.parenthesized(|p| p.expect("from =").and_then(|()| p.name()).map(CollationSource::Copy))?
    } else {
        CollationSource::Options(options(p)?)
    };
    Ok(Ddl::CreateCollation { name, if_not_exists, source })
}
