//! `secret(scope, key)`. It stands only where its value cannot come out again.

use std::sync::Arc;

use datafusion::arrow::array::StringViewArray;
use tarn_catalog::{Namespace, Privilege};
use tarn_sql::sqlparser::ast;

use super::Binder;
use super::call::argument;
use crate::error::{Error, Result};
use crate::functions::{Kernel, Typed};
use crate::plan::Frame;
use crate::{bail, types};

const CIPHERS: [&str; 3] = ["aes_encrypt", "aes_decrypt", "try_aes_decrypt"];

/// The arguments, if this is a call to `secret`.
pub(super) fn arguments_of(call: &ast::Function) -> Option<&[ast::FunctionArg]> {
    let ast::FunctionArguments::List(list) = &call.args else { return None };
    (list.args.len() == 2 && call.name.to_string().eq_ignore_ascii_case("secret")).then_some(&list.args)
}

pub(super) fn misplaced() -> Error {
    Error::unsupported("secret() outside a storage credential or the key of aes_encrypt and aes_decrypt")
        .hint("A secret is never shown.")
}

impl Frame {
    pub fn secret(&self, name: &[String]) -> Result<Arc<tarn_catalog::Object>> {
        let secret = self.find(Namespace::Secret, name)?;
        self.access().require(Privilege::ReadSecret, &secret)?;
        self.note_use(&secret);
        Ok(secret)
    }
}

impl Binder {
    /// `None` unless the argument at `place` is a cipher's key, and a secret.
    pub(super) fn secret_key(&mut self, function: &str, place: usize, value: &ast::Expr) -> Result<Option<Typed>> {
        let ast::Expr::Function(call) = value else { return Ok(None) };
        let Some(given) = arguments_of(call).filter(|_| place == 1 && CIPHERS.contains(&function)) else {
            return Ok(None);
        };
        let mut name = Vec::new();
        for part in given {
            let (None, part) = argument(part)? else { bail!(UndefinedFunction, "secret takes no named arguments") };
            name.push(self.text_argument(part)?);
        }
        let secret = self.frame.secret(&name)?;
        let text = self.frame.env.services.keyring.secret(&secret)?;
        self.seen.privileged_data |= self.frame.rights.id != self.frame.env.user.id;
        let repeated = Kernel::new("secret", types::STRING, move |batch| {
            Ok(Arc::new(StringViewArray::from_iter_values(std::iter::repeat_n(&text, batch.rows))))
        });
        // Volatile, so that it is never folded into a literal that EXPLAIN would print.
        Ok(Some(repeated.capturing(secret.id).volatile().call(Vec::new())))
    }
}
