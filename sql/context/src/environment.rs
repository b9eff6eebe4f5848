//! A statement as the environment of input, output and built-in functions.

use quorate_values::datetime::{DateStyle, IntervalStyle, TimeZone, Timestamp};
use quorate_values::encoding::charset::Charset;
use quorate_values::text_search::Definition;
use quorate_values::{
    ByteaOutput, EnumLabel, Environment, Error, Oid, Result, Type, TypeCatalog, TypeInfo, Value,
};

use super::Context;

impl TypeCatalog for Context {
    fn user_type(&self, oid: Oid) -> Option<TypeInfo> {
        self.catalog().user_type(oid)
    }

    fn text_search(&self, oid: Oid) -> Option<&Definition> {
        self.catalog().text_search(oid)
    }
}

impl Environment for Context {
    fn time_zone(&self) -> TimeZone {
        self.settings().time_zone.clone()
    }

    fn date_style(&self) -> DateStyle {
        self.settings().date_style
    }

    fn interval_style(&self) -> IntervalStyle {
        self.settings().interval_style
    }

    fn extra_float_digits(&self) -> i32 {
        self.settings().extra_float_digits
    }

    fn bytea_output(&self) -> ByteaOutput {
        self.settings().bytea_output
    }

    fn client_encoding(&self) -> Charset {
        self.settings().client_encoding
    }

    fn setting(&self, name: &str) -> Option<&str> {
        self.settings().get(name)
    }

    fn set_setting(&self, name: &str, value: &str) -> Result<()> {
        self.session.set(name, Some(value), crate::settings::SetFor::Session)
    }

    fn transaction_start(&self) -> Timestamp {
        self.session.status.start()
    }

    fn statement_start(&self) -> Timestamp {
        self.session.statement_start()
    }

    fn random(&self) -> f64 {
        self.session.random.borrow_mut().f64()
    }

    fn seed_random(&self, seed: u64) {
        self.session.random.borrow_mut().seed(seed);
    }

    fn check_domain(&self, domain: Type, value: &Value) -> Result<()> {
        self.resolver().check_domain(self, domain, value)
    }

    fn later_label(&self, ty: Type, rank: i64) -> Result<Option<EnumLabel>> {
        let find = |catalog: &dyn TypeCatalog| {
            ty.enum_labels(catalog).ok()?.iter().find(|label| label.rank == rank).cloned()
        };
        let schema = &self.node().schema;
        let own = self.session_catalog().catalog().clone();
        match find(&*own).or_else(|| find(&*schema.last_known().catalog)) {
            None => Ok(find(&*self.wait(schema.fetch())?.catalog)),
            known => Ok(known),
        }
    }

    fn object_oid(&self, ty: Type, name: &str) -> Result<Oid> {
        self.resolver().object_oid(self, ty, name)
    }

    fn object_name(&self, ty: Type, oid: Oid) -> Option<String> {
        self.resolver().object_name(self, ty, oid)
    }

    fn notice(&self, notice: Error) {
        Context::notice(self, notice);
    }

    fn check_interrupts(&self) -> Result<()> {
        self.session.interrupts.tick()
    }
}
