//! AES and HMAC. A ciphertext starts with its initialization vector, as Spark writes it.

use aws_lc_rs::aead::{self, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::cipher::{
    self, AES_CBC_IV_LEN, DecryptionContext, EncryptionContext, PaddedBlockDecryptingKey, PaddedBlockEncryptingKey,
    UnboundCipherKey,
};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::hmac;
use aws_lc_rs::iv::FixedLength;
use datafusion::arrow::datatypes::DataType::Binary;

use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::kernel::Kernel;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Row, map_rows};
use crate::functions::{Typed, string};
use crate::types::STRING;
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("aes_encrypt", 2..=6, encrypt),
    define("aes_decrypt", 2..=5, decrypt),
    define("try_aes_decrypt", 2..=5, |a| decrypt(a.lenient())),
    define("hmac", 2..=3, |a| a.or(2, string("SHA-256")).taking(&[Binary, Binary, STRING])?.try_rows(Binary, sign)),
];

fn sign(row: Row) -> Result<Vec<u8>> {
    let algorithm = match row.text(2).to_ascii_uppercase().replace('-', "").as_str() {
        "SHA1" => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
        "SHA224" => hmac::HMAC_SHA224,
        "SHA256" => hmac::HMAC_SHA256,
        "SHA384" => hmac::HMAC_SHA384,
        "SHA512" => hmac::HMAC_SHA512,
        other => bail!(FeatureNotSupported, "an HMAC with {other} is not supported"),
    };
    Ok(hmac::sign(&hmac::Key::new(algorithm, row.bytes(0)), row.bytes(1)).as_ref().to_vec())
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Ecb,
    Cbc,
    Gcm,
}

struct Aes<'a> {
    mode: Mode,
    key: &'a [u8],
    algorithms: (&'static cipher::Algorithm, &'static aead::Algorithm),
    /// Authenticated along with the message.
    associated: &'a [u8],
}

impl<'a> Aes<'a> {
    fn of(row: Row<'a>, associated: &'a [u8]) -> Result<Self> {
        let mode = match [2, 3].map(|at| row.text(at).to_ascii_uppercase()).each_ref().map(String::as_str) {
            ["ECB", "PKCS" | "DEFAULT"] => Mode::Ecb,
            ["CBC", "PKCS" | "DEFAULT"] => Mode::Cbc,
            ["GCM", "NONE" | "DEFAULT"] => Mode::Gcm,
            _ => bail!(InvalidParameterValue, "AES takes the mode ECB or CBC with PKCS padding, or GCM with none"),
        };
        let algorithms = match row.bytes(1).len() {
            16 => (&cipher::AES_128, &aead::AES_128_GCM),
            24 => (&cipher::AES_192, &aead::AES_192_GCM),
            32 => (&cipher::AES_256, &aead::AES_256_GCM),
            _ => bail!(InvalidParameterValue, "an AES key must have 16, 24 or 32 bytes"),
        };
        if mode != Mode::Gcm && !associated.is_empty() {
            bail!(InvalidParameterValue, "only the mode GCM takes associated data");
        }
        Ok(Self { mode, key: row.bytes(1), algorithms, associated })
    }

    fn vector_length(&self) -> usize {
        match self.mode {
            Mode::Ecb => 0,
            Mode::Cbc => AES_CBC_IV_LEN,
            Mode::Gcm => NONCE_LEN,
        }
    }

    fn seal(&self, vector: &[u8], message: &[u8]) -> Result<Vec<u8>, Unspecified> {
        let (mut data, key) = (message.to_vec(), UnboundCipherKey::new(self.algorithms.0, self.key)?);
        match self.mode {
            Mode::Ecb => drop(PaddedBlockEncryptingKey::ecb_pkcs7(key)?.encrypt(&mut data)?),
            Mode::Cbc => {
                let context = EncryptionContext::Iv128(FixedLength::try_from(vector)?);
                PaddedBlockEncryptingKey::cbc_pkcs7(key)?.less_safe_encrypt(&mut data, context)?;
            }
            Mode::Gcm => {
                let nonce = Nonce::try_assume_unique_for_key(vector)?;
                self.sealing_key()?.seal_in_place_append_tag(nonce, Aad::from(self.associated), &mut data)?;
            }
        }
        Ok([vector, &data].concat())
    }

    fn open(&self, sealed: &[u8]) -> Result<Vec<u8>, Unspecified> {
        let (vector, data) = sealed.split_at_checked(self.vector_length()).ok_or(Unspecified)?;
        let (mut data, key) = (data.to_vec(), UnboundCipherKey::new(self.algorithms.0, self.key)?);
        let message = match self.mode {
            Mode::Ecb => PaddedBlockDecryptingKey::ecb_pkcs7(key)?.decrypt(&mut data, DecryptionContext::None)?,
            Mode::Cbc => {
                let context = DecryptionContext::Iv128(FixedLength::try_from(vector)?);
                PaddedBlockDecryptingKey::cbc_pkcs7(key)?.decrypt(&mut data, context)?
            }
            Mode::Gcm => {
                let nonce = Nonce::try_assume_unique_for_key(vector)?;
                self.sealing_key()?.open_in_place(nonce, Aad::from(self.associated), &mut data)?
            }
        };
        Ok(message.to_vec())
    }

    fn sealing_key(&self) -> Result<LessSafeKey, Unspecified> {
        UnboundKey::new(self.algorithms.1, self.key).map(LessSafeKey::new)
    }
}

fn with_defaults(args: Args) -> Result<Args> {
    let args = args.or(2, string("GCM")).or(3, string("DEFAULT")).or(4, string("")).or(5, string(""));
    args.taking(&[Binary, Binary, STRING, STRING, Binary])
}

fn encrypt(args: Args) -> Result<Typed> {
    let args = with_defaults(args)?;
    let is_repeatable = args.values[2].as_text().is_some_and(|mode| mode.eq_ignore_ascii_case("ECB"));
    let kernel = Kernel::new("aes_encrypt", Binary, |batch| {
        map_rows(&batch.columns(), batch.rows, usize::MAX, |row| {
            let (aes, random) = (Aes::of(row, row.bytes(5))?, rand::random::<[u8; AES_CBC_IV_LEN]>());
            let vector = match (row.bytes(4), aes.vector_length()) {
                ([], length) => &random[..length],
                (given, length) if given.len() == length => given,
                (_, length) => {
                    bail!(InvalidParameterValue, "this mode takes an initialization vector of {length} bytes")
                }
            };
            aes.seal(vector, row.bytes(0)).map_err(|_| err!(DataException, "the value cannot be encrypted"))
        })
    });
    // Each row needs a vector of its own, even for the same message.
    Ok(if is_repeatable { kernel } else { kernel.volatile() }.call(args.values))
}

fn decrypt(args: Args) -> Result<Typed> {
    with_defaults(args)?.try_rows(Binary, |row| {
        let opened = Aes::of(row, row.bytes(4))?.open(row.bytes(0));
        opened.map_err(|_| err!(InvalidParameterValue, "the value cannot be decrypted with this key and mode"))
    })
}
