//! What input, output and functions need to know of the session and the catalog.

use crate::datetime::{DateStyle, IntervalStyle, TimeZone, Timestamp};
use crate::encoding::charset::Charset;
use crate::{EnumLabel, Error, Oid, Result, Type, TypeCatalog, TypeInfo, Value};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ByteaOutput {
    #[default]
    Hex,
    Escape,
}

/// The provided methods give PostgreSQL's default settings and an empty catalog.
pub trait Environment: TypeCatalog {
    fn time_zone(&self) -> TimeZone {
        TimeZone::utc()
    }

    fn date_style(&self) -> DateStyle {
        DateStyle::default()
    }

    fn interval_style(&self) -> IntervalStyle {
        IntervalStyle::default()
    }

    fn extra_float_digits(&self) -> i32 {
        1
    }

    fn bytea_output(&self) -> ByteaOutput {
        ByteaOutput::default()
    }

    fn client_encoding(&self) -> Charset {
        Charset::default()
    }

    /// A setting as SHOW prints it.
    fn setting(&self, _name: &str) -> Option<&str> {
        None
    }

    /// Changes a setting for the session's later statements.
    fn set_setting(&self, name: &str, _value: &str) -> Result<()> {
        Err(Error::unsupported(format_args!("setting {name} here")))
    }

    /// When the transaction started: the value of `now()`.
    fn transaction_start(&self) -> Timestamp {
        Timestamp::now()
    }

    fn statement_start(&self) -> Timestamp {
        self.transaction_start()
    }

    /// A number in [0, 1) from the session's generator.
    fn random(&self) -> f64 {
        fastrand::f64()
    }

    fn seed_random(&self, seed: u64) {
        fastrand::seed(seed);
    }

    /// Tells the client, if there is one.
    fn notice(&self, _notice: Error) {}

    /// Called now and then by long computations. Fails if the statement was cancelled.
    fn check_interrupts(&self) -> Result<()> {
        Ok(())
    }

    /// Checks a value, perhaps NULL, against the constraints of a domain and of the domains beneath it.
    fn check_domain(&self, _domain: Type, _value: &Value) -> Result<()> {
        Err(Error::internal("a domain cannot be checked without a session"))
    }

    /// A label that was added to an enum after the statement began. One that waited for a row can meet it.
    fn later_label(&self, _ty: Type, _rank: i64) -> Result<Option<EnumLabel>> {
        Ok(None)
    }

    /// The oid that `name` stands for as a value of a `reg*` type.
    fn object_oid(&self, ty: Type, _name: &str) -> Result<Oid> {
        Err(Error::unsupported(format_args!("looking up a {} here", ty.name(&Standalone))))
    }

    /// How an oid prints as a value of a `reg*` type, if there is such an object.
    fn object_name(&self, ty: Type, oid: Oid) -> Option<String> {
        let known = ty.is(Type::REGTYPE) && Type::new(oid).builtin().is_some();
        known.then(|| Type::new(oid).name(&Standalone))
    }
}

/// An environment with no session or catalog behind it.
pub struct Standalone;

impl TypeCatalog for Standalone {
    fn user_type(&self, _oid: Oid) -> Option<TypeInfo> {
        None
    }
}

impl Environment for Standalone {}
