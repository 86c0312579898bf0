//! Whose rights and which defaults apply to a piece of SQL.
//!
//! A statement starts in its user's frame. Inside a view, function or policy a new frame has the owner's rights and the
//! settings stored with the definition, and cannot see the session's temporary objects. The identity functions answer
//! for the caller in every frame.

use std::collections::BTreeSet;
use std::sync::Arc;

use tarn_catalog::{Access, CatalogError, Definition, Id, Identity, Namespace, Object, Privilege, Snapshot};
use tarn_sql::{Statement, Syntax};

use super::env::{Env, Parameters, Trace};
use super::settings::Settings;
use super::temporary::Temporary;
use crate::delta::{Runner, Transaction};
use crate::error::{Condition, Error, Result};
use crate::functions::Context;
use crate::types::Zone;
use crate::{bail, err};

const DEEPEST_NESTING: usize = 64;

#[derive(Clone)]
pub struct Frame {
    pub env: Arc<Env>,
    /// Whose privileges are checked.
    pub rights: Arc<Identity>,
    pub context: Context,
    pub syntax: Syntax,
    /// The statements that stand as subqueries in this frame's text.
    pub embedded: Arc<[Statement]>,
    /// As [`tarn_sql::Parsed::words`].
    pub words: Option<Arc<BTreeSet<String>>>,
    /// The kind of statement, for errors.
    pub doing: Arc<str>,
    pub sees_temporary: bool,
    /// Whether this is a row filter or a mask, or something that one reads.
    pub in_policy: bool,
    /// How many stored definitions deep this is.
    pub depth: usize,
}

impl Frame {
    pub fn new(env: Arc<Env>, syntax: Syntax, embedded: Arc<[Statement]>) -> Self {
        let context = Context {
            dialect: syntax.dialect,
            time_zone: env.settings.time_zone(),
            now_micros: env.now_micros,
            user: env.user.name.clone(),
            groups: env.user.groups.values().cloned().collect(),
            catalog: env.settings.catalog.clone(),
            schema: searched_schemas(&env).next().unwrap_or_else(|| env.settings.schema.clone()),
        };
        Self {
            rights: Arc::clone(&env.user),
            env,
            context,
            syntax,
            embedded,
            words: None,
            doing: "this statement".into(),
            sees_temporary: true,
            in_policy: false,
            depth: 0,
        }
    }

    pub fn access(&self) -> Access<'_> {
        self.env.catalog.access(&self.rights)
    }

    /// The frame of a stored definition. A temporary one has no `owner`, and keeps the present rights.
    pub(super) fn enter(&self, definition: &Definition, owner: Option<&Object>) -> Result<Self> {
        if self.depth >= DEEPEST_NESTING {
            bail!(
                StatementTooComplex,
                "views, functions and policies are nested more than {DEEPEST_NESTING} deep, or refer to themselves"
            );
        }
        let unreadable = |_| err!(DataCorrupted, "a stored definition has settings that this version does not know");
        Ok(Self {
            env: Arc::clone(&self.env),
            rights: match owner {
                Some(object) => Arc::new(self.env.catalog.identity(object.owner)?),
                None => Arc::clone(&self.rights),
            },
            context: Context {
                dialect: definition.dialect.parse().map_err(unreadable)?,
                time_zone: Zone::parse(&definition.time_zone)?,
                catalog: definition.catalog.clone(),
                schema: definition.schema.clone(),
                ..self.context.clone()
            },
            syntax: Syntax {
                dialect: definition.dialect.parse().map_err(unreadable)?,
                standard_conforming_strings: definition.standard_conforming_strings,
                backslash_quote: true,
                double_quotes: definition.double_quotes.parse().map_err(unreadable)?,
            },
            embedded: Arc::new([]),
            words: None,
            doing: Arc::clone(&self.doing),
            sees_temporary: self.sees_temporary && owner.is_none(),
            in_policy: self.in_policy,
            depth: self.depth + 1,
        })
    }

    /// The frame of a text that was read under `context`, with the present rights.
    pub fn within(&self, context: &Definition, embedded: &Arc<[Statement]>) -> Result<Self> {
        Ok(Self { embedded: Arc::clone(embedded), ..self.enter(context, None)? })
    }

    /// A frame in which `owner` is the user, even to policies, and nothing of this session's can be seen.
    pub fn acting_as(
        &self,
        owner: Id,
        catalog: &Snapshot,
        transaction: &Arc<Transaction>,
        trace: &Arc<Trace>,
    ) -> Result<Self> {
        let env = &self.env;
        // Progress goes to the statement's own trace, and a caller who is not given that may not hear it.
        let is_heard = Arc::ptr_eq(trace, &env.trace);
        let progress = if is_heard { Arc::clone(&env.runner.progress) } else { Arc::new(|_: &str, _, _| {}) };
        let env = Env {
            services: Arc::clone(&env.services),
            catalog: catalog.clone(),
            user: Arc::new(catalog.identity(owner)?),
            backend: Arc::clone(&env.backend),
            settings: Settings::new(&env.settings.catalog),
            temporary: Temporary::default(),
            transaction: Arc::clone(transaction),
            parameters: Parameters::Bound(Vec::new()),
            now_micros: env.now_micros,
            cancelled: env.cancelled.clone(),
            trace: Arc::clone(trace),
            runner: Runner { progress, ..env.runner.clone() },
        };
        Ok(Self::new(Arc::new(env), Syntax::spark(), Arc::new([])))
    }

    /// Text as it is stored, with the settings of this frame that decide what it means.
    pub fn definition(&self, text: String) -> Definition {
        Definition {
            text,
            dialect: self.syntax.dialect.to_string(),
            standard_conforming_strings: self.syntax.standard_conforming_strings,
            double_quotes: self.syntax.double_quotes.to_string(),
            catalog: self.context.catalog.clone(),
            schema: self.context.schema.clone(),
            time_zone: self.context.time_zone.to_string(),
        }
    }

    /// Rewords an error met inside a view or function, so that a caller does not learn what it reads.
    pub(super) fn failure_inside(&self, object: Option<&Object>, error: Error) -> Error {
        let error = Error { position: None, ..error };
        let is_about_the_text = error.condition.sqlstate().starts_with(['3', '4']);
        let Some(object) = object.filter(|_| is_about_the_text) else { return error };
        let name = self.env.catalog.object_name(object);
        if self.env.catalog.access(&self.env.user).require_owner(object).is_ok() {
            Error { message: format!("{} (in {name})", error.message), ..error }
        } else if error.condition == Condition::InsufficientPrivilege {
            CatalogError::OwnerDenied(name).into()
        } else {
            Error::new(error.condition, format!("{name} no longer fits what it reads"))
                .hint("Ask its owner to run it, and to define it again.")
        }
    }

    /// Completes a name with the current catalog and schema.
    pub fn qualify(&self, namespace: Namespace, parts: &[String]) -> Result<Vec<String>> {
        let defaults: &[&String] = match namespace {
            Namespace::Relation | Namespace::Function | Namespace::Volume | Namespace::Pipeline | Namespace::Job => {
                &[&self.context.catalog, &self.context.schema]
            }
            Namespace::Schema => &[&self.context.catalog],
            Namespace::Secret if parts.len() == 2 => return Ok(parts.iter().map(|part| part.to_lowercase()).collect()),
            Namespace::Secret => bail!(SyntaxError, "a secret's name has two parts: its scope and its key"),
            Namespace::Catalog
            | Namespace::ExternalLocation
            | Namespace::StorageCredential
            | Namespace::SecretScope
            | Namespace::Share
            | Namespace::Recipient
            | Namespace::Provider
            | Namespace::Connection
            | Namespace::Policy => &[],
        };
        let Some(missing) = (defaults.len() + 1).checked_sub(parts.len()) else {
            bail!(SyntaxError, "the name {} has too many parts", parts.join("."));
        };
        Ok(defaults.iter().take(missing).copied().chain(parts).map(|part| part.to_lowercase()).collect())
    }

    /// The full name of something that exists. A bare name is looked for among the temporary tables, and then along
    /// the search path.
    pub fn search(&self, namespace: Namespace, parts: &[String]) -> Result<Vec<String>> {
        let (env, access) = (&self.env, self.access());
        if let ([name], true, Namespace::Relation | Namespace::Function) = (parts, self.sees_temporary, namespace) {
            let temporary = env.temporary.schemas.get(&env.user.id).and_then(|schema| env.catalog.object(*schema).ok());
            let path = searched_schemas(env)
                .filter(|_| self.depth == 0)
                .map(|schema| vec![self.context.catalog.clone(), schema]);
            let schemas =
                temporary.map(|schema| env.catalog.full_name(schema).parts().to_vec()).into_iter().chain(path);
            let mut names = schemas.map(|schema| [schema, vec![name.to_lowercase()]].concat());
            if let Some(found) = names.find(|full| access.resolve(namespace, full).is_ok()) {
                return Ok(found);
            }
        }
        self.qualify(namespace, parts)
    }

    /// Finds an object, through the USE gates. Being found grants nothing.
    pub fn find(&self, namespace: Namespace, parts: &[String]) -> Result<Arc<Object>> {
        Ok(Arc::clone(self.access().resolve(namespace, &self.search(namespace, parts)?)?))
    }
}

/// The schemas of the search path that exist and that the user may use.
pub(super) fn searched_schemas(env: &Env) -> impl Iterator<Item = String> {
    let named = env.settings.search_path().map(|name| if name == "$user" { env.user.name.clone() } else { name });
    named.filter(|name| {
        let access = env.catalog.access(&env.user);
        let schema = access.resolve(Namespace::Schema, &[env.settings.catalog.clone(), name.clone()]);
        schema.is_ok_and(|schema| access.require(Privilege::UseSchema, schema).is_ok())
    })
}
