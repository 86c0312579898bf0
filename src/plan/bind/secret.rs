//! `secret(scope, key)`. It stands only where its value cannot come out again.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::StringViewArray;
use tarn_catalog::{ConnectionKind, Id, Namespace, Object, Privilege};
use tarn_sql::sqlparser::ast;

use super::Binder;
use super::call::argument;
use crate::error::{Error, Result};
use crate::functions::{Kernel, Typed};
use crate::plan::Frame;
use crate::{bail, err, types};

const CIPHERS: [&str; 3] = ["aes_encrypt", "aes_decrypt", "try_aes_decrypt"];

/// The arguments, if this is a call to `secret`.
pub(super) fn arguments_of(call: &ast::Function) -> Option<&[ast::FunctionArg]> {
    let ast::FunctionArguments::List(list) = &call.args else { return None };
    (list.args.len() == 2 && call.name.to_string().eq_ignore_ascii_case("secret")).then_some(&list.args)
}

pub(super) fn misplaced() -> Error {
    Error::unsupported(
        "secret() outside a credential, a connection, a login to Kafka or the key of aes_encrypt and aes_decrypt",
    )
    .hint("A secret is never shown.")
}

pub fn needed(option: &str) -> Error {
    err!(InvalidParameterValue, "the option {option} must come from secret('scope', 'key')")
        .hint("CREATE SECRET stores one.")
}

impl Frame {
    /// With the values of its secrets. The caller shows them to nobody.
    pub fn connection_options(&self, object: &Object, kind: ConnectionKind) -> Result<BTreeMap<String, String>> {
        self.access().require(Privilege::UseConnection, object)?;
        self.note_use(object);
        let Some(connection) = object.as_connection().filter(|connection| connection.kind == kind) else {
            bail!(WrongObjectType, "connection {} is not of type {}", object.name, kind.keyword())
        };
        self.env.services.keyring.values(&self.env.catalog, &connection.options)
    }

    pub fn secret(&self, name: &[String]) -> Result<Arc<Object>> {
        let secret = self.find(Namespace::Secret, name)?;
        self.access().require(Privilege::ReadSecret, &secret)?;
        self.note_use(&secret);
        Ok(secret)
    }
}

impl Binder {
    fn secret_named(&mut self, given: &[ast::FunctionArg]) -> Result<(Id, String)> {
        let mut name = Vec::new();
        for part in given {
            let (None, part) = argument(part)? else { bail!(UndefinedFunction, "secret takes no named arguments") };
            name.push(self.text_argument(part)?);
        }
        let secret = self.frame.secret(&name)?;
        self.seen.privileged_data |= self.frame.rights.id != self.frame.env.user.id;
        Ok((secret.id, self.frame.env.services.keyring.secret(&secret)?))
    }

    /// A secret, perhaps joined to other text with `||`. `None` if there is none in it.
    pub(super) fn text_with_secret(&mut self, value: &ast::Expr) -> Result<Option<String>> {
        match value {
            ast::Expr::Function(call) if let Some(given) = arguments_of(call) => Ok(Some(self.secret_named(given)?.1)),
            ast::Expr::Nested(inner) => self.text_with_secret(inner),
            ast::Expr::BinaryOp { left, op: ast::BinaryOperator::StringConcat, right } => {
                Ok(match (self.text_with_secret(left)?, self.text_with_secret(right)?) {
                    (None, None) => None,
                    (Some(first), Some(second)) => Some(first + &second),
                    (Some(first), None) => Some(first + &self.text_argument(right)?),
                    (None, Some(second)) => Some(self.text_argument(left)? + &second),
                })
            }
            _ => Ok(None),
        }
    }

    /// `None` unless the argument at `place` is a cipher's key, and a secret.
    pub(super) fn secret_key(&mut self, function: &str, place: usize, value: &ast::Expr) -> Result<Option<Typed>> {
        let ast::Expr::Function(call) = value else { return Ok(None) };
        let Some(given) = arguments_of(call).filter(|_| place == 1 && CIPHERS.contains(&function)) else {
            return Ok(None);
        };
        let (secret, text) = self.secret_named(given)?;
        let repeated = Kernel::new("secret", types::STRING, move |batch| {
            Ok(Arc::new(StringViewArray::from_iter_values(std::iter::repeat_n(&text, batch.rows))))
        });
        // Volatile, so that it is never folded into a literal that EXPLAIN would print.
        Ok(Some(repeated.capturing(secret).volatile().call(Vec::new())))
    }
}
