//! The list of statements.

use sqlparser::ast::{Expr, Query};

use super::*;

/// One statement.
#[derive(Debug, Clone, PartialEq)]
pub enum Statement {
    Query(Box<Query>),
    Explain {
        mode: ExplainMode,
        statement: Box<Statement>,
    },
    /// `EXPLAIN ACCESS ON TABLE t [FOR user]`
    ExplainAccess {
        on: Securable,
        user: Option<Name>,
    },
    Describe(Describe),
    Show(Show),

    Insert(Box<Insert>),
    Update(Box<Update>),
    Delete(Box<Delete>),
    Merge(Box<Merge>),
    Truncate {
        table: Name,
        partition: Vec<PartitionValue>,
    },

    Copy(Box<super::Copy>),
    CopyInto(Box<CopyInto>),
    Export(Box<Export>),

    CreateCatalog(CreateNamespace),
    CreateSchema(CreateNamespace),
    CreateTable(Box<CreateTable>),
    CloneTable(Box<CloneTable>),
    /// A plain index, which changes no result. None is made.
    CreateIndex {
        table: Name,
        columns: Vec<Name>,
    },
    CreateView(Box<CreateView>),
    CreateFunction(Box<CreateFunction>),
    CreateExternalLocation(CreateExternalLocation),
    CreateVolume(CreateVolume),
    CreateCredential(CreateCredential),
    CreateSecretScope(CreateNamespace),
    CreateSecret(CreateSecret),
    /// Also `SET TAG ON ...` and `UNSET TAG ON ...`.
    Alter(Box<Alter>),
    /// `COMMENT ON ...`, as the ALTER that does the same: [`AlterAction::SetComment`] or [`ColumnChange::SetComment`].
    Comment(Box<Alter>),
    Drop(DropObject),
    Undrop(Undrop),

    CreateDataset(Box<CreateDataset>),
    CreateFlow(Box<CreateFlow>),
    CreatePipeline(CreatePipeline),
    Refresh(Refresh),
    /// `VALIDATE PIPELINE name`
    ValidatePipeline(Name),
    CreateJob(Box<CreateJob>),
    ControlJob(ControlJob),
    CreateConnection(CreateConnection),

    Optimize(Box<Optimize>),
    Vacuum(Vacuum),
    /// `RESTORE [TABLE] t [TO] VERSION | TIMESTAMP AS OF ...`
    Restore {
        table: Name,
        to: AsOf,
    },
    /// `REORG [TABLE] t [WHERE ...] APPLY (PURGE)`
    Reorg {
        table: Name,
        condition: Option<Box<Expr>>,
    },
    ConvertToDelta(ConvertToDelta),
    Analyze(Analyze),
    Cache(Cache),

    CreateUser(CreateUser),
    CreateGroup(CreateGroup),
    CreateToken(CreateToken),
    /// `DROP | REVOKE TOKEN [IF EXISTS] 'id'`
    DropToken {
        id: String,
        if_exists: bool,
    },
    /// GRANT, REVOKE or DENY.
    Grant(Grant),
    CreatePolicy(Box<CreatePolicy>),
    DropPolicy {
        name: Name,
        on: Securable,
        if_exists: bool,
    },

    CreateShare(CreateNamespace),
    CreateRecipient(CreateRecipient),
    RotateToken(RotateToken),
    GrantShare(GrantShare),
    CreateProvider(CreateProvider),
    CreateMirror(CreateMirror),
    /// `REFRESH FOREIGN CATALOG c`
    RefreshMirror(Name),

    /// `USE CATALOG c` or `SET CATALOG c`.
    UseCatalog(Name),
    /// `USE [SCHEMA | DATABASE] [c.]s`
    UseSchema(Name),
    Transaction(Transaction),
    Set(Set),
    /// `RESET key`, with the key as in [`Set::key`]; `None` for `RESET [ALL]`.
    Reset(Option<String>),
    /// `SET SESSION AUTHORIZATION u`; `None` for `DEFAULT` and for `RESET SESSION AUTHORIZATION`.
    SetAuthorization(Option<Name>),
    Prepare(Prepare),
    Execute {
        name: Name,
        arguments: Vec<Expr>,
    },
    /// `None` for `DEALLOCATE ALL`.
    Deallocate(Option<Name>),
    DiscardAll,
    /// `DISCARD TEMP`
    DiscardTemporary,
    /// A statement that has nothing to do in Tarn, such as UNLISTEN, by its command tag.
    Idle(&'static str),
    DeclareCursor(DeclareCursor),
    Fetch(Fetch),
    /// `None` for `CLOSE ALL`.
    CloseCursor(Option<Name>),

    DeclareVariable(Box<DeclareVariable>),
    SetVariables(SetVariables),
    DropVariable {
        name: Name,
        if_exists: bool,
    },
    ExecuteImmediate(Box<ExecuteImmediate>),
    Template(Template),
    Block(Box<Step>),
}

impl Statement {
    /// The statement's kind in upper case: `SELECT`, `CREATE TABLE`, `MERGE`.
    pub fn kind_name(&self) -> String {
        let name = match self {
            Self::Alter(alter) => return format!("ALTER {}", alter.kind.keyword()),
            Self::Drop(drop) => return format!("DROP {}", drop.kind.keyword()),
            Self::CreateDataset(create) => return format!("CREATE {}", create.kind.keyword()),
            Self::Refresh(refresh) => return format!("REFRESH {}", refresh.kind.keyword()),
            Self::CreateFlow(flow) if flow.name.is_none() => "APPLY CHANGES",
            Self::CreateFlow(_) => "CREATE FLOW",
            Self::CreatePipeline(_) => "CREATE PIPELINE",
            Self::ValidatePipeline(_) => "VALIDATE PIPELINE",
            Self::CreateJob(_) => "CREATE JOB",
            Self::ControlJob(control) => match control.action {
                JobAction::Run(_) => "RUN JOB",
                JobAction::Repair(_) => "REPAIR JOB",
                JobAction::Cancel(_) => "CANCEL JOB",
            },
            Self::CreateConnection(_) => "CREATE CONNECTION",
            Self::Query(_) => "SELECT",
            Self::Explain { .. } => "EXPLAIN",
            Self::ExplainAccess { .. } => "EXPLAIN ACCESS",
            Self::Describe(_) => "DESCRIBE",
            Self::Show(Show::Files { .. }) => "LIST",
            Self::Show(_) => "SHOW",
            Self::Insert(_) => "INSERT",
            Self::Update(_) => "UPDATE",
            Self::Delete(_) => "DELETE",
            Self::Merge(merge) if merge.is_update => "UPDATE",
            Self::Merge(_) => "MERGE",
            Self::Truncate { .. } => "TRUNCATE TABLE",
            Self::CopyInto(_) => "COPY INTO",
            Self::Export(_) => "INSERT OVERWRITE DIRECTORY",
            Self::CreateVolume(_) => "CREATE VOLUME",
            Self::CreateCredential(_) => "CREATE STORAGE CREDENTIAL",
            Self::CreateSecretScope(_) => "CREATE SECRET SCOPE",
            Self::CreateSecret(_) => "CREATE SECRET",
            Self::CreateCatalog(_) | Self::CreateMirror(_) => "CREATE CATALOG",
            Self::CreateShare(_) => "CREATE SHARE",
            Self::CreateRecipient(_) => "CREATE RECIPIENT",
            Self::RotateToken(_) => "ALTER RECIPIENT",
            Self::GrantShare(grant) if grant.is_granted => "GRANT",
            Self::GrantShare(_) => "REVOKE",
            Self::CreateProvider(_) => "CREATE PROVIDER",
            Self::RefreshMirror(_) => "REFRESH FOREIGN CATALOG",
            Self::CreateSchema(_) => "CREATE SCHEMA",
            Self::CreateTable(_) => "CREATE TABLE",
            Self::CloneTable(_) => "CLONE",
            Self::CreateIndex { .. } => "CREATE INDEX",
            Self::CreateView(_) => "CREATE VIEW",
            Self::CreateFunction(_) => "CREATE FUNCTION",
            Self::CreateExternalLocation(_) => "CREATE EXTERNAL LOCATION",
            Self::Comment(_) => "COMMENT",
            Self::Undrop(_) => "UNDROP TABLE",
            Self::Optimize(_) => "OPTIMIZE",
            Self::Vacuum(_) => "VACUUM",
            Self::Restore { .. } => "RESTORE",
            Self::Reorg { .. } => "REORG",
            Self::ConvertToDelta(_) => "CONVERT TO DELTA",
            Self::Analyze(_) => "ANALYZE",
            Self::Cache(Cache::Table { .. } | Cache::Query(_)) => "CACHE",
            Self::Cache(Cache::Evict { .. }) => "UNCACHE",
            Self::Cache(Cache::Clear) => "CLEAR CACHE",
            Self::CreateUser(_) => "CREATE USER",
            Self::CreateGroup(_) => "CREATE GROUP",
            Self::CreateToken(_) => "CREATE TOKEN",
            Self::DropToken { .. } => "DROP TOKEN",
            Self::Grant(grant) => match grant.verb {
                GrantVerb::Grant => "GRANT",
                GrantVerb::Revoke => "REVOKE",
                GrantVerb::Deny => "DENY",
            },
            Self::CreatePolicy(_) => "CREATE POLICY",
            Self::DropPolicy { .. } => "DROP POLICY",
            Self::UseCatalog(_) | Self::UseSchema(_) => "USE",
            Self::Transaction(transaction) => match transaction {
                Transaction::Begin(_) => "BEGIN",
                Transaction::Commit => "COMMIT",
                Transaction::Rollback | Transaction::RollbackTo(_) => "ROLLBACK",
                Transaction::Savepoint(_) => "SAVEPOINT",
                Transaction::Release(_) => "RELEASE",
                Transaction::SetModes(_) | Transaction::SetDefaultModes(_) => "SET",
            },
            Self::Set(_) | Self::SetAuthorization(Some(_)) => "SET",
            Self::Reset(_) | Self::SetAuthorization(None) => "RESET",
            Self::Prepare(_) => "PREPARE",
            Self::Execute { .. } => "EXECUTE",
            Self::Deallocate(Some(_)) => "DEALLOCATE",
            Self::Deallocate(None) => "DEALLOCATE ALL",
            Self::DiscardAll => "DISCARD ALL",
            Self::DiscardTemporary => "DISCARD TEMP",
            Self::Idle(tag) => tag,
            Self::Copy(_) => "COPY",
            Self::DeclareCursor(_) => "DECLARE CURSOR",
            Self::Fetch(fetch) if fetch.is_move => "MOVE",
            Self::Fetch(_) => "FETCH",
            Self::CloseCursor(Some(_)) => "CLOSE CURSOR",
            Self::CloseCursor(None) => "CLOSE CURSOR ALL",
            Self::DeclareVariable(_) => "DECLARE VARIABLE",
            Self::SetVariables(_) => "SET",
            Self::DropVariable { .. } => "DROP VARIABLE",
            Self::ExecuteImmediate(_) | Self::Template(_) => "EXECUTE IMMEDIATE",
            Self::Block(_) => "DO",
        };
        name.to_owned()
    }
}
