//! Whom a peer's certificate names.

use pkcs8::der::{AnyRef, Decode, Reader, SliceReader, asn1::ObjectIdentifier};
use redshank_config::CertificateField;
use webpki::EndEntityCert;

use super::Stream;

const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");

impl Stream {
    /// The values of a field of the certificate that the peer has shown, and that the handshake has verified.
    pub fn certified_names(&self, field: CertificateField) -> Vec<Vec<u8>> {
        let Self::Tls(stream) = self else { return Vec::new() };
        let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let certificate = || EndEntityCert::try_from(shown?).ok();
        match field {
            CertificateField::Off => Vec::new(),
            CertificateField::CommonName => Vec::from_iter(certificate().and_then(|it| common_name(it.subject()))),
            CertificateField::Uri => certificate().iter().flat_map(|it| it.valid_uri_names().map(Vec::from)).collect(),
        }
    }
}

/// The values that follow each other in some DER, up to any fault.
fn items(bytes: &[u8]) -> impl Iterator<Item = AnyRef<'_>> {
    let mut reader = SliceReader::new(bytes).ok();
    std::iter::from_fn(move || AnyRef::decode(reader.as_mut().filter(|it| !it.is_finished())?).ok())
}

/// A subject is a list of sets of attributes, each a type and a value. The first common name counts.
fn common_name(subject: &[u8]) -> Option<Vec<u8>> {
    items(subject).flat_map(|set| items(set.value())).find_map(|attribute| {
        let mut parts = items(attribute.value());
        (parts.next()?.value() == COMMON_NAME.as_bytes()).then(|| parts.next())?.map(|name| name.value().to_vec())
    })
}
