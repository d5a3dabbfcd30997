//! A private key in PEM, plain or encrypted. No error quotes the file.

use aes::{Aes128, Aes192, Aes256};
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit, block_padding::Pkcs7};
use des::TdesEde3;
use md5::{Digest, Md5};
use pem::Pem;
use pkcs8::{
    EncryptedPrivateKeyInfoRef,
    der::{AnyRef, Decode},
};
use redshank_config::Secret;
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};

/// It reads on from the file's name.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("is not a readable PEM key")]
    Malformed,
    #[error("is encrypted, and no password is set for it")]
    NoPassword,
    #[error("cannot be decrypted with the password that is set for it")]
    WrongPassword,
    #[error("is encrypted in a way that Redshank lacks; convert it with `openssl pkcs8 -topk8 -v2 aes-256-cbc`")]
    UnknownCipher,
}

/// The first key of a text, which may also hold certificates.
pub fn parse(text: &[u8], password: &Secret) -> Result<PrivateKeyDer<'static>, KeyError> {
    let first = pem::parse_many(text).unwrap_or_default().into_iter().find(|it| it.tag().ends_with("PRIVATE KEY"));
    let is_encrypted = |key: &Pem| key.tag() == "ENCRYPTED PRIVATE KEY" || key.headers().get("DEK-Info").is_some();
    let Some(key) = first.filter(is_encrypted) else {
        return PrivateKeyDer::from_pem_slice(text).map_err(|_| KeyError::Malformed);
    };
    if password.is_empty() {
        return Err(KeyError::NoPassword);
    }
    let plain = match key.headers().get("DEK-Info") {
        Some(scheme) => decrypt_traditional(scheme, key.contents(), password.expose())?,
        None => {
            let sealed = EncryptedPrivateKeyInfoRef::from_der(key.contents()).map_err(|_| KeyError::UnknownCipher)?;
            sealed.encryption_algorithm.pbes2().ok_or(KeyError::UnknownCipher)?;
            sealed.decrypt(password.expose()).map_err(|_| KeyError::WrongPassword)?.as_bytes().to_vec()
        }
    };
    // Now and then a wrong password gives good padding.
    AnyRef::from_der(&plain).map_err(|_| KeyError::WrongPassword)?;
    PrivateKeyDer::try_from(plain).map_err(|_| KeyError::Malformed)
}

/// OpenSSL's own form. `scheme` is a cipher's name, a comma, and the initial vector in hexadecimal.
fn decrypt_traditional(scheme: &str, sealed: &[u8], password: &[u8]) -> Result<Vec<u8>, KeyError> {
    let (cipher, digits) = scheme.split_once(',').ok_or(KeyError::Malformed)?;
    let byte = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    let vector: Vec<_> =
        digits.trim().as_bytes().chunks(2).map(byte).collect::<Option<_>>().ok_or(KeyError::Malformed)?;
    let salt = vector.get(..8).ok_or(KeyError::Malformed)?;
    // Each 16 bytes of the key are the digest of those before them, the password and the salt.
    let first = Md5::digest([password, salt].concat());
    let key = [first, Md5::digest([&first[..], password, salt].concat())].concat();
    match cipher.trim() {
        "AES-128-CBC" => decrypt::<Aes128>(&key[..16], &vector, sealed),
        "AES-192-CBC" => decrypt::<Aes192>(&key[..24], &vector, sealed),
        "AES-256-CBC" => decrypt::<Aes256>(&key, &vector, sealed),
        "DES-EDE3-CBC" => decrypt::<TdesEde3>(&key[..24], &vector, sealed),
        _ => Err(KeyError::UnknownCipher),
    }
}

fn decrypt<C: BlockCipherDecrypt + KeyInit>(key: &[u8], vector: &[u8], sealed: &[u8]) -> Result<Vec<u8>, KeyError> {
    let decryptor = cbc::Decryptor::<C>::new_from_slices(key, vector).map_err(|_| KeyError::Malformed)?;
    decryptor.decrypt_padded::<Pkcs7>(&mut sealed.to_vec()).map(<[u8]>::to_vec).map_err(|_| KeyError::WrongPassword)
}
