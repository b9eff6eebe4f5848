//! Schema statements as they were written.

use quorate_catalog::{
    CheckOption, Deferral, Firing, OnCommit, ParallelSafety, ParameterMode, PartitionStrategy,
    ReferentialAction,
};
use quorate_values::{Error, Volatility};

use crate::ast::{Dml, Expr, IndexElement, Name, Query, TypeName};

#[derive(Clone, Debug)]
pub enum Ddl {
    /// A statement about roles or privileges.
    Access(crate::access::AccessCommand),
    Trigger(super::TriggerCommand),
    Policy(super::PolicyStatement),
    LargeObject(super::LargeObjectStatement),
    EventTrigger(super::EventTriggerCommand),
    Publication(super::PublicationCommand),
    Subscription(super::SubscriptionCommand),
    CreateTable(CreateTable),
    CreateTableAs(CreateTableAs),
    CreateIndex(CreateIndex),
    CreateView(CreateView),
    CreateExtension(super::CreateExtension),
    AlterExtension {
        name: String,
        change: super::ExtensionChange,
    },
    CreateSequence {
        name: Name,
        lifetime: Lifetime,
        if_not_exists: bool,
        options: Vec<SequenceOption>,
    },
    CreateEnum {
        name: Name,
        labels: Vec<String>,
    },
    CreateRange {
        name: Name,
        options: Box<RangeOptions>,
    },
    CreateComposite {
        name: Name,
        attributes: Vec<ColumnDefinition>,
    },
    /// The definition's name is the domain's, unqualified.
    CreateDomain {
        name: Name,
        definition: ColumnDefinition,
    },
    CreateFunction(CreateFunction),
    /// A statement about an aggregate, an operator, a cast, a statistics object or text search.
    Define(Box<super::Definition>),
    CreateCollation {
        name: Name,
        if_not_exists: bool,
        source: CollationSource,
    },
    /// Of a collation, or of a database's.
    RefreshCollationVersion(ObjectName),
    CreateSchema {
        name: Option<String>,
        owner: Option<RoleName>,
        if_not_exists: bool,
        elements: Vec<Ddl>,
    },
    CreateDatabase {
        name: String,
        options: DatabaseOptions,
    },
    AlterTable(AlterTable),
    AlterSequence {
        name: Name,
        if_exists: bool,
        options: Vec<SequenceOption>,
    },
    AlterEnum {
        name: Name,
        change: EnumChange,
    },
    AlterDomain {
        name: Name,
        change: DomainChange,
    },
    AlterFunction {
        function: ObjectName,
        attributes: Vec<FunctionAttribute>,
    },
    AlterDatabase {
        name: String,
        change: DatabaseChange,
    },
    /// The changes that every kind of object has in common.
    AlterObject {
        object: ObjectName,
        if_exists: bool,
        change: ObjectChange,
    },
    Drop(DropObjects),
    /// DROP, for a kind of object that cannot be created.
    DropAbsent {
        /// The kind's keywords, in lower case.
        kind: &'static str,
        names: Vec<Name>,
        if_exists: bool,
    },
    /// A statement about a kind of object that cannot be created here, whose IF EXISTS or IF NOT EXISTS
    /// leaves nothing to do.
    Skipped {
        tag: String,
        notice: Error,
    },
    Comment {
        target: CommentTarget,
        text: Option<String>,
    },
    Truncate {
        tables: Vec<TableName>,
        restart_identity: bool,
        cascade: bool,
    },
    Refresh {
        view: Name,
        concurrently: bool,
        with_data: bool,
    },
    /// VACUUM, ANALYZE or both. No tables means all of them.
    Vacuum {
        vacuum: bool,
        options: Options,
        tables: Vec<(Name, Vec<String>)>,
    },
    Reindex {
        object: ObjectName,
        concurrently: bool,
        options: Options,
    },
    Cluster {
        table: Option<Name>,
        index: Option<String>,
        options: Options,
    },
}

#[derive(Clone, Debug)]
pub enum CollationSource {
    Options(Options),
    Copy(Name),
}

/// `name = value` pairs. A name alone has the value `true`.
pub type Options = Vec<(String, String)>;

/// A database's options, each with its value or with `None` for DEFAULT.
pub type DatabaseOptions = Vec<(String, Option<String>)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObjectKind {
    Table,
    View,
    MaterializedView,
    Sequence,
    Index,
    Type,
    Domain,
    Function,
    Procedure,
    /// A function or a procedure.
    Routine,
    Aggregate,
    Operator,
    Cast,
    Statistics,
    Collation,
    /// Of text search, as is a dictionary.
    Configuration,
    Dictionary,
    Schema,
    Database,
    Extension,
    Role,
}

impl ObjectKind {
    /// The kind's keywords, which are also what messages call it.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::View => "view",
            Self::MaterializedView => "materialized view",
            Self::Sequence => "sequence",
            Self::Index => "index",
            Self::Type => "type",
            Self::Domain => "domain",
            Self::Function => "function",
            Self::Procedure => "procedure",
            Self::Routine => "routine",
            Self::Aggregate => "aggregate",
            Self::Operator => "operator",
            Self::Cast => "cast",
            Self::Statistics => "statistics",
            Self::Collation => "collation",
            Self::Configuration => "text search configuration",
            Self::Dictionary => "text search dictionary",
            Self::Schema => "schema",
            Self::Database => "database",
            Self::Extension => "extension",
            Self::Role => "role",
        }
    }
}

#[derive(Clone, Debug)]
pub struct ObjectName {
    pub kind: ObjectKind,
    pub name: Name,
    /// A function's input types, if they were given.
    pub arguments: Option<Vec<SignatureType>>,
}

#[derive(Clone, Debug, Default)]
pub struct RangeOptions {
    pub subtype: Option<TypeName>,
    pub subtype_opclass: Option<Name>,
    pub collation: Option<Name>,
    pub canonical: Option<Name>,
    pub subtype_diff: Option<Name>,
    pub multirange_type_name: Option<Name>,
}

#[derive(Clone, Debug)]
pub struct TableName {
    pub name: Name,
    pub only: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RoleName {
    Named(String),
    CurrentUser,
    SessionUser,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    Permanent,
    Unlogged,
    Temporary,
}

/// What CREATE TABLE and CREATE TABLE AS both say about the new table.
#[derive(Clone, Debug)]
pub struct NewTable {
    pub name: Name,
    pub lifetime: Lifetime,
    pub if_not_exists: bool,
    pub access_method: Option<String>,
    pub options: Options,
    pub on_commit: Option<OnCommit>,
    pub tablespace: Option<String>,
}

#[derive(Clone, Debug)]
pub struct CreateTable {
    pub table: NewTable,
    pub elements: Vec<TableElement>,
    pub of_type: Option<Name>,
    /// The parent of a partition, or the tables after INHERITS.
    pub parents: Vec<Name>,
    pub bound: Option<Bound>,
    pub partitioning: Option<(PartitionStrategy, Vec<IndexElement>)>,
}

#[derive(Clone, Debug)]
pub enum TableElement {
    Column(ColumnDefinition),
    Constraint(ConstraintDefinition),
    Like(Name, Including),
}

/// What LIKE copies besides the columns.
#[derive(Clone, Copy, Debug, Default)]
pub struct Including {
    pub comments: bool,
    pub compression: bool,
    pub constraints: bool,
    pub defaults: bool,
    pub generated: bool,
    pub identity: bool,
    pub indexes: bool,
    pub statistics: bool,
    pub storage: bool,
}

#[derive(Clone, Debug)]
pub struct ColumnDefinition {
    pub name: String,
    /// The columns of a partition or a typed table have their types already.
    pub ty: Option<TypeName>,
    pub collation: Option<Name>,
    pub options: Vec<ColumnOption>,
    /// The column's constraints, with their column lists filled in.
    pub constraints: Vec<ConstraintDefinition>,
}

#[derive(Clone, Debug)]
pub enum ColumnOption {
    Null,
    NotNull,
    Default(Expr),
    Generated(Expr),
    Identity(IdentityDefinition),
    Compression(String),
}

#[derive(Clone, Debug)]
pub struct IdentityDefinition {
    pub always: bool,
    pub options: Vec<SequenceOption>,
}

#[derive(Clone, Debug)]
pub struct ConstraintDefinition {
    pub name: Option<String>,
    pub body: ConstraintBody,
    pub deferral: Deferral,
    pub not_valid: bool,
    pub no_inherit: bool,
}

#[derive(Clone, Debug)]
pub enum ConstraintBody {
    Check(Expr),
    Key(KeyDefinition),
    /// PRIMARY KEY or UNIQUE, USING INDEX.
    KeyOfIndex {
        primary: bool,
        index: String,
    },
    ForeignKey(ForeignKeyDefinition),
    Exclusion(Box<ExclusionDefinition>),
}

#[derive(Clone, Debug)]
pub struct ExclusionDefinition {
    pub index: IndexDefinition,
    /// One for each key.
    pub operators: Vec<Name>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyDefinition {
    pub primary: bool,
    pub columns: Vec<String>,
    pub include: Vec<String>,
    pub nulls_not_distinct: bool,
    pub options: Options,
    pub tablespace: Option<String>,
}

#[derive(Clone, Debug)]
pub struct ForeignKeyDefinition {
    pub columns: Vec<String>,
    pub table: Name,
    /// The parent's columns. An empty list means its primary key.
    pub referenced_columns: Vec<String>,
    pub match_full: bool,
    pub on_update: ReferentialAction,
    pub on_delete: ReferentialAction,
    pub on_delete_columns: Vec<String>,
}

#[derive(Clone, Debug)]
pub enum Bound {
    Default,
    List(Vec<Expr>),
    Range { from: Vec<Edge>, to: Vec<Edge> },
    Hash { modulus: i64, remainder: i64 },
}

#[derive(Clone, Debug)]
pub enum Edge {
    Min,
    Value(Expr),
    Max,
}

/// CREATE TABLE AS, CREATE MATERIALIZED VIEW or SELECT INTO.
#[derive(Clone, Debug)]
pub struct CreateTableAs {
    pub table: NewTable,
    pub materialized: bool,
    pub columns: Vec<String>,
    pub source: TableSource,
    pub with_data: bool,
    pub is_select_into: bool,
}

#[derive(Clone, Debug)]
pub enum TableSource {
    Query(Dml),
    Execute { name: String, arguments: Vec<Expr> },
}

#[derive(Clone, Debug)]
pub struct CreateIndex {
    pub name: Option<String>,
    pub table: TableName,
    pub concurrently: bool,
    pub if_not_exists: bool,
    pub index: IndexDefinition,
}

#[derive(Clone, Debug)]
pub struct IndexDefinition {
    pub unique: bool,
    pub method: Option<String>,
    pub keys: Vec<IndexElement>,
    pub include: Vec<IndexElement>,
    pub nulls_not_distinct: bool,
    pub options: Options,
    pub tablespace: Option<String>,
    pub predicate: Option<Expr>,
}

#[derive(Clone, Debug)]
pub struct CreateView {
    pub name: Name,
    pub lifetime: Lifetime,
    pub or_replace: bool,
    pub recursive: bool,
    pub columns: Vec<String>,
    pub options: Options,
    pub query: Box<Query>,
    pub check_option: Option<CheckOption>,
}

#[derive(Clone, Debug)]
pub enum SequenceOption {
    As(TypeName),
    Increment(i64),
    Min(Option<i64>),
    Max(Option<i64>),
    Start(i64),
    Restart(Option<i64>),
    Cache(i64),
    Cycle(bool),
    /// A table and its column.
    OwnedBy(Option<(Name, String)>),
    /// The name of an identity column's sequence.
    SequenceName(Name),
}

#[derive(Clone, Debug)]
pub struct CreateFunction {
    pub name: Name,
    pub is_procedure: bool,
    pub or_replace: bool,
    pub parameters: Vec<ParameterDefinition>,
    pub returns: Option<SignatureType>,
    pub returns_set: bool,
    pub attributes: Vec<FunctionAttribute>,
    pub body: Option<StandardBody>,
}

#[derive(Clone, Debug)]
pub struct ParameterDefinition {
    pub name: Option<String>,
    pub mode: ParameterMode,
    pub ty: SignatureType,
    pub default: Option<Expr>,
}

#[derive(Clone, Debug)]
pub enum FunctionAttribute {
    Language(String),
    Source(String),
    Volatility(Volatility),
    Strict(bool),
    SecurityDefiner(bool),
    Leakproof(bool),
    Parallel(ParallelSafety),
    Cost(f32),
    Rows(f32),
    Setting(SettingChange),
}

#[derive(Clone, Debug)]
pub enum StandardBody {
    Return(Expr),
    Atomic(Vec<crate::Statement>),
}

/// A change to the settings that are stored with a database, role or function.
#[derive(Clone, Debug)]
pub enum SettingChange {
    Set { name: String, value: Vec<crate::session::SetValue> },
    FromCurrent(String),
    Reset(String),
    ResetAll,
}

/// ALTER TABLE, and the like forms for indexes, views, sequences and composite types.
#[derive(Clone, Debug)]
pub struct AlterTable {
    pub kind: ObjectKind,
    pub table: TableName,
    pub if_exists: bool,
    pub actions: Vec<TableAction>,
    /// Whether a change to a composite type also goes to the tables of that type.
    pub cascade: bool,
}

#[derive(Clone, Debug)]
pub enum TableAction {
    AddColumn {
        column: ColumnDefinition,
        if_not_exists: bool,
    },
    DropColumn {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    RenameColumn {
        from: String,
        to: String,
    },
    AlterColumn {
        name: String,
        change: ColumnChange,
    },
    AddConstraint(ConstraintDefinition),
    AlterConstraint {
        name: String,
        deferral: Deferral,
    },
    ValidateConstraint(String),
    DropConstraint {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    RenameConstraint {
        from: String,
        to: String,
    },
    Owner(RoleName),
    SetTablespace(String),
    SetLogged(bool),
    SetOptions(Options),
    ResetOptions(Options),
    ClusterOn(Option<String>),
    ReplicaIdentity(ReplicaIdentityName),
    /// OF a type, or NOT OF.
    Of(Option<Name>),
    Inherit(Name),
    NoInherit(Name),
    AttachPartition(Name, Bound),
    DetachPartition {
        name: Name,
        concurrently: bool,
    },
    /// ALTER INDEX ... ATTACH PARTITION.
    AttachIndex(Name),
    SetAccessMethod(String),
    SetWithoutOids,
    EnableRowSecurity(bool),
    ForceRowSecurity(bool),
    SetFiring(super::TriggerSet, Firing),
}

#[derive(Clone, Debug)]
pub enum ColumnChange {
    SetType { ty: TypeName, collation: Option<Name>, using: Option<Expr> },
    SetDefault(Option<Expr>),
    SetNotNull(bool),
    DropExpression { if_exists: bool },
    AddIdentity(IdentityDefinition),
    SetIdentity { always: Option<bool>, options: Vec<SequenceOption> },
    DropIdentity { if_exists: bool },
    SetStorage(String),
    SetCompression(String),
    SetStatistics(i64),
    SetOptions(Options),
    ResetOptions(Options),
}

#[derive(Clone, Debug)]
pub enum ReplicaIdentityName {
    Default,
    Nothing,
    Full,
    Index(String),
}

#[derive(Clone, Debug)]
pub enum EnumChange {
    Add { label: String, if_not_exists: bool, place: Option<(Side, String)> },
    Rename { from: String, to: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Before,
    After,
}

#[derive(Clone, Debug)]
pub enum DomainChange {
    SetDefault(Option<Expr>),
    SetNotNull(bool),
    AddConstraint(ConstraintDefinition),
    DropConstraint { name: String, if_exists: bool, cascade: bool },
    RenameConstraint { from: String, to: String },
    ValidateConstraint(String),
}

#[derive(Clone, Debug)]
pub enum DatabaseChange {
    Options(DatabaseOptions),
    Setting(SettingChange),
    SetTablespace(String),
}

#[derive(Clone, Debug)]
pub enum ObjectChange {
    Rename(String),
    SetSchema(String),
    Owner(RoleName),
}

#[derive(Clone, Debug)]
pub struct DropObjects {
    pub kind: ObjectKind,
    pub objects: Vec<ObjectName>,
    pub if_exists: bool,
    pub cascade: bool,
    pub concurrently: bool,
    /// DROP DATABASE ... WITH (FORCE).
    pub force: bool,
}

#[derive(Clone, Debug)]
pub enum CommentTarget {
    Object(ObjectName),
    Column {
        table: Name,
        column: String,
    },
    /// A constraint of a table or a domain.
    Constraint {
        of: ObjectName,
        name: String,
    },
}

/// The type of a function's parameter or result.
#[derive(Clone, Debug)]
pub enum SignatureType {
    /// Written with a mode where a routine is named, so that it cannot be a procedure's output.
    Input(Box<SignatureType>),
    Named(TypeName),
    /// `table.column%TYPE`
    OfColumn {
        table: Name,
        column: String,
    },
}
