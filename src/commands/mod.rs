//! What each statement does, in a file for each family. A parsed statement and its [`Cx`] come in; rows or a command
//! tag go out.
//!
//! A command checks its privileges through [`crate::plan::Frame`], and then only stages: Delta writes in the
//! transaction, catalog changes in [`Staged`]. [`commit`] makes them real. The exceptions are OPTIMIZE, which commits on
//! its own, VACUUM, and an export of plain files. Nothing here knows of connections.

mod alter;
mod alter_columns;
mod analyze;
mod cache;
mod clone;
mod columns;
pub mod commit;
pub mod connections;
mod constraints;
mod copy;
mod copy_into;
mod create_table;
mod credentials;
pub mod datasets;
mod describe;
mod describe_table;
mod dml;
mod drop;
mod explain;
mod export;
mod foreign;
mod grants;
mod iceberg;
pub mod jobs;
mod masks;
mod names;
mod namespaces;
mod optimize;
pub mod pipelines;
mod plain_table;
mod policies;
mod principals;
mod query;
pub mod relocate;
mod restore;
mod routines;
mod schedules;
pub mod sharing;
mod show;
mod show_create;
mod tags;
mod temporary;
pub mod vacuum;
pub mod variables;
mod views;
pub mod volume_files;
mod volumes;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::physical_plan::ExecutionPlan;
use futures::FutureExt;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use tarn_catalog::{Change, Id, Kind, Object, Snapshot};
use tarn_sql::Statement;
use tarn_sql::ast::CopyDirection;

pub use self::describe::shown_properties;
pub use self::drop::purge_expired;
pub use self::optimize::auto_compact;
use self::sharing::{mirrors, recipients, shares};
use crate::delta::commit::Author;
use crate::error::Result;
use crate::plan::{Env, Frame, Input, Settings, Temporary};
use crate::system::rows;
use crate::{bail, err};

/// What a transaction has changed outside its tables. Rolling back is going back to an earlier copy.
#[derive(Clone)]
pub struct Staged {
    pub changes: Vec<Change>,
    pub settings: Settings,
    pub temporary: Temporary,
    /// For the event log, once what they tell of has been committed.
    pub events: Vec<datasets::Event>,
}

impl Staged {
    pub fn new(settings: Settings) -> Self {
        Self { changes: Vec::new(), settings, temporary: Temporary::default(), events: Vec::new() }
    }
}

/// One running statement.
pub struct Cx {
    pub frame: Frame,
    pub staged: Staged,
    pub author: Author,
    /// Whether the statement is being run again, holding its table's [`crate::delta::Turn`].
    pub has_turn: bool,
    /// The rows of a COPY FROM STDIN.
    pub input: Option<Input>,
    /// What a REFRESH is to do, if a pipeline runs it.
    pub job: Option<Arc<datasets::Job>>,
    /// The catalog with this statement's changes so far.
    catalog: Snapshot,
}

pub enum Output {
    /// A query, with the names that a client sees.
    Plan(Arc<dyn ExecutionPlan>, SchemaRef),
    /// The same, for one that has been started. It has its plan if that is worth a profile.
    Stream(BoxStream<'static, Result<RecordBatch>>, SchemaRef, Option<Arc<dyn ExecutionPlan>>),
    Rows(RecordBatch),
    /// The command tag.
    Done(String),
}

impl Cx {
    pub fn new(frame: Frame, staged: Staged, author: Author) -> Self {
        Self { catalog: frame.env.catalog.clone(), frame, staged, author, has_turn: false, input: None, job: None }
    }

    fn env(&self) -> &Env {
        &self.frame.env
    }

    fn change(&mut self, change: Change) -> Result<()> {
        let is_temporary = self.is_temporary(&change)?;
        if !is_temporary {
            mirrors::check_change(&self.catalog, &change)?;
        }
        self.catalog = self.catalog.apply(&change)?;
        if namespaces::binds_a_credential(&change) {
            self.env().transaction.keep(self.env().services.keyring.lend(self.catalog.clone()));
        }
        if is_temporary {
            self.staged.temporary.changes.push_back(change)
        } else {
            self.staged.changes.push(change)
        }
        Ok(())
    }

    /// A new object, owned by the user. It is still to be staged.
    fn new_object(&self, parent: Id, name: &str, kind: Kind) -> Object {
        Object::new(self.env().services.metastore.new_id(), parent, name, &self.env().user, kind)
    }

    fn inform(&self, text: String) {
        self.env().trace.inform(text);
    }
}

/// The match is exhaustive, so a new statement does not compile until someone has decided what it checks.
pub fn run<'a>(cx: &'a mut Cx, statement: &'a Statement) -> BoxFuture<'a, Result<Output>> {
    let work = async move {
        match statement {
            Statement::Query(query) => return query::run(cx, query).await,
            Statement::Explain { .. }
            | Statement::ExplainAccess { .. }
            | Statement::Describe(_)
            | Statement::Show(_)
            | Statement::ValidatePipeline(_) => {
                return inspect(&cx.frame, statement).await.map(Output::Rows);
            }
            Statement::Insert(insert) => return dml::insert(cx, insert).await,
            Statement::Update(update) => return dml::update(cx, update).await,
            Statement::Delete(delete) => return dml::delete(cx, delete).await,
            Statement::Merge(merge) => return dml::merge(cx, merge).await,
            Statement::Copy(copy) => {
                return match &copy.direction {
                    CopyDirection::ToClient(query) => query::run(cx, query).await,
                    CopyDirection::FromClient { table, columns } => {
                        copy::from_client(cx, table, columns, &copy.options).await
                    }
                };
            }
            Statement::CopyInto(copy) => return copy_into::copy_into(cx, copy).await,
            Statement::Export(statement) => return export::export(cx, statement).await,
            Statement::CreateTable(create) => return create_table::create(cx, create).await,
            Statement::CloneTable(clone) => return clone::clone(cx, clone).await.map(Output::Rows),
            Statement::Optimize(optimize) => return optimize::optimize(cx, optimize).await.map(Output::Rows),
            Statement::Reorg { table, condition } => {
                return optimize::purge(cx, table, condition.as_deref()).await.map(Output::Rows);
            }
            Statement::Vacuum(vacuum) => return vacuum::vacuum(cx, vacuum).await.map(Output::Rows),
            Statement::Restore { table, to } => return restore::restore(cx, table, to).await.map(Output::Rows),
            Statement::CreateToken(create) => return principals::create_token(cx, create).map(Output::Rows),
            Statement::CreateRecipient(create) => return recipients::create(cx, create).map(Output::Rows),
            Statement::RotateToken(rotate) => return recipients::rotate(cx, rotate).map(Output::Rows),
            Statement::CreateShare(create) => shares::create(cx, create)?,
            Statement::GrantShare(grant) => shares::grant(cx, grant)?,
            Statement::CreateProvider(create) => mirrors::create_provider(cx, create)?,
            Statement::CreateMirror(create) => mirrors::create(cx, create).await?,
            Statement::RefreshMirror(name) => mirrors::refresh(cx, name).await?,
            Statement::Truncate { table, partition } => dml::truncate(cx, table, partition).await?,
            Statement::CreateDataset(create) => datasets::create(cx, create).await?,
            Statement::Refresh(refresh) => datasets::refresh(cx, refresh).await?,
            Statement::CreateFlow(_) => return Err(datasets::needs_a_pipeline(&statement.kind_name())),
            Statement::CreatePipeline(create) => pipelines::create(cx, create).await?,
            Statement::CreateJob(create) => jobs::create(cx, create).await?,
            Statement::CreateConnection(create) => connections::create(cx, create)?,
            Statement::CreateVolume(create) => volumes::create(cx, create)?,
            Statement::CreateCredential(create) => credentials::create_credential(cx, create)?,
            Statement::CreateSecretScope(create) => namespaces::create_secret_scope(cx, create)?,
            Statement::CreateSecret(create) => credentials::create_secret(cx, create)?,
            Statement::CreateCatalog(create) => namespaces::create_catalog(cx, create)?,
            Statement::CreateSchema(create) => namespaces::create_schema(cx, create)?,
            Statement::CreateExternalLocation(create) => namespaces::create_external_location(cx, create)?,
            Statement::UseCatalog(name) => namespaces::use_catalog(cx, name)?,
            Statement::UseSchema(name) => namespaces::use_schema(cx, name)?,
            Statement::CreateView(create) => views::create(cx, create)?,
            Statement::CreateFunction(create) => routines::create(cx, create)?,
            Statement::Alter(alter) | Statement::Comment(alter) => alter::alter(cx, alter).await?,
            Statement::Drop(drop) => drop::drop_object(cx, drop)?,
            Statement::Undrop(undrop) => drop::undrop(cx, undrop)?,
            Statement::ConvertToDelta(convert) => clone::convert(cx, convert).await?,
            Statement::Analyze(analyze) => analyze::analyze(cx, analyze).await?,
            Statement::Cache(cache) => cache::run(cx, cache).await?,
            Statement::CreateUser(create) => principals::create_user(cx, create)?,
            Statement::CreateGroup(create) => principals::create_group(cx, create)?,
            Statement::DropToken { id, if_exists } => principals::drop_token(cx, id, *if_exists)?,
            Statement::Grant(grant) => grants::grant(cx, grant).await?,
            Statement::CreatePolicy(create) => policies::create(cx, create)?,
            Statement::DropPolicy { name, on, if_exists } => policies::drop_policy(cx, name, on, *if_exists)?,
            Statement::DeclareVariable(declare) => variables::declare(cx, declare)?,
            Statement::SetVariables(set) => variables::set(cx, set).await?,
            Statement::DropVariable { name, if_exists } => variables::drop_variable(cx, name, *if_exists)?,
            Statement::Idle(_) => {}
            Statement::CreateIndex { table, columns } => constraints::skip_index(cx, table, columns).await?,
            Statement::DiscardTemporary
            | Statement::ControlJob(_)
            | Statement::DeclareCursor(_)
            | Statement::Fetch(_)
            | Statement::CloseCursor(_)
            | Statement::ExecuteImmediate(_)
            | Statement::Template(_)
            | Statement::Block(_)
            | Statement::Transaction(_)
            | Statement::Set(_)
            | Statement::Reset(_)
            | Statement::SetAuthorization(_)
            | Statement::Prepare(_)
            | Statement::Execute { .. }
            | Statement::Deallocate(_)
            | Statement::DiscardAll => bail!(SyntaxError, "{} cannot be used here", statement.kind_name()),
        }
        Ok(Output::Done(statement.kind_name()))
    };
    work.boxed()
}

/// Runs a statement that returns rows and has no effect.
pub fn inspect<'a>(frame: &'a Frame, statement: &'a Statement) -> BoxFuture<'a, Result<RecordBatch>> {
    let work = async move {
        match statement {
            Statement::Explain { mode, statement } => explain::explain(frame, *mode, statement).await,
            Statement::ExplainAccess { on, user } => grants::explain_access(frame, on, user.as_ref()).await,
            Statement::Describe(describe) => describe::describe(frame, describe).await,
            Statement::Show(show) => show::show(frame, show).await,
            Statement::ValidatePipeline(name) => pipelines::validate(frame, name).await,
            other => {
                let error =
                    err!(FeatureNotSupported, "{} has effects, so it cannot be a subquery here", other.kind_name());
                Err(error.hint("It may only be the one FROM item of a SELECT that is run on its own."))
            }
        }
    };
    work.boxed()
}

/// The columns that a statement would return, without its effects. Binding it also settles its parameters' types.
pub async fn describe(frame: &Frame, statement: &Statement) -> Result<Option<SchemaRef>> {
    Ok(match statement {
        Statement::Query(query) => Some(query::describe(frame, query)?),
        Statement::Explain { statement, .. } => {
            explain::bind(frame, statement).await?;
            Some(rows::schema(explain::COLUMNS)?)
        }
        Statement::ExplainAccess { .. } | Statement::Describe(_) | Statement::Show(_) => {
            Some(inspect(frame, statement).await?.schema())
        }
        Statement::Insert(_) | Statement::Update(_) | Statement::Delete(_) | Statement::Merge(_) => {
            explain::bind(frame, statement).await.map(|_| None)?
        }
        Statement::CreateTable(create) => {
            create.query.as_ref().map(|query| query::describe(frame, query)).transpose().map(|_| None)?
        }
        Statement::ValidatePipeline(_) => Some(rows::schema(pipelines::COLUMNS)?),
        Statement::CopyInto(copy) => copy_into::describe(frame, copy).await?,
        Statement::Export(export) => query::describe(frame, &export.query).map(|_| None)?,
        Statement::DeclareCursor(declare) => explain::bind(frame, &declare.query).await.map(|_| None)?,
        other => columns_with_effects(other).map(rows::schema).transpose()?,
    })
}

/// The result columns of a statement that both returns rows and changes something.
fn columns_with_effects(statement: &Statement) -> Option<&'static str> {
    match statement {
        Statement::Optimize(_) | Statement::Reorg { .. } => Some(optimize::COLUMNS),
        Statement::ControlJob(_) => Some(jobs::COLUMNS),
        Statement::Vacuum(_) => Some(vacuum::COLUMNS),
        Statement::Restore { .. } => Some(restore::COLUMNS),
        Statement::CloneTable(_) => Some(clone::COLUMNS),
        Statement::CreateToken(_) => Some(principals::TOKEN_COLUMNS),
        Statement::CreateRecipient(_) | Statement::RotateToken(_) => Some(recipients::COLUMNS),
        _ => None,
    }
}

/// Whether a READ ONLY transaction must refuse it.
pub fn writes(statement: &Statement) -> bool {
    match statement {
        Statement::Query(_)
        | Statement::Explain { .. }
        | Statement::ExplainAccess { .. }
        | Statement::Describe(_)
        | Statement::Show(_)
        | Statement::ValidatePipeline(_) => false,
        Statement::UseCatalog(_) | Statement::UseSchema(_) | Statement::Idle(_) | Statement::Cache(_) => false,
        Statement::DeclareVariable(_) | Statement::SetVariables(_) | Statement::DropVariable { .. } => false,
        Statement::Copy(copy) => matches!(copy.direction, CopyDirection::FromClient { .. }),
        Statement::CreateView(create) => !create.temporary,
        Statement::CreateFunction(create) => !create.temporary,
        _ => true,
    }
}
