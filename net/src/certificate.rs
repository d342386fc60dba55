//! What an X.509 certificate says of its holder. Verifying it is left to rustls.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::Decode;
use x509_cert::der::asn1::{Ia5StringRef, ObjectIdentifier};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

/// `id-pe-nftype` of RFC 9310.
const NF_TYPES: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.1.34");

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Certificate {
    /// In the form of RFC 4514, such as `CN=udm,O=Example`. It may be empty.
    pub subject: String,
    /// The DNS names of its subjectAltName.
    pub dns_names: Vec<String>,
    /// The URIs of its subjectAltName.
    pub uris: Vec<String>,
    /// The NF types of RFC 9310's extension.
    pub nf_types: Vec<String>,
    pub not_before: SystemTime,
    pub not_after: SystemTime,
    /// It tells apart certificates that say the same.
    signature: Vec<u8>,
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Option<Self> {
        let parsed = CertificateInner::<Raw>::from_der(der).ok()?;
        let fields = parsed.tbs_certificate();
        let validity = fields.validity();
        let mut certificate = Self {
            subject: fields.subject().to_string(),
            dns_names: Vec::new(),
            uris: Vec::new(),
            nf_types: Vec::new(),
            not_before: UNIX_EPOCH + validity.not_before.to_unix_duration(),
            not_after: UNIX_EPOCH + validity.not_after.to_unix_duration(),
            signature: parsed.signature().raw_bytes().into(),
        };
        let names = fields.get_extension::<SubjectAltName>().ok()?;
        for name in names.into_iter().flat_map(|(_, names)| names.0) {
            match name {
                GeneralName::DnsName(name) => certificate.dns_names.push(name.to_string()),
                GeneralName::UniformResourceIdentifier(uri) => {
                    certificate.uris.push(uri.to_string());
                }
                _ => {}
            }
        }
        let mut extensions = fields.extensions().into_iter().flatten();
        if let Some(extension) = extensions.find(|extension| extension.extn_id == NF_TYPES) {
            let listed = Vec::<Ia5StringRef<'_>>::from_der(extension.extn_value.as_bytes());
            certificate.nf_types = listed.iter().flatten().map(ToString::to_string).collect();
        }
        Some(certificate)
    }

    /// Those in a PEM file, without any that cannot be read.
    pub fn all_in(path: &Path) -> Vec<Self> {
        let sections = CertificateDer::pem_file_iter(path).into_iter().flatten();
        let readable = sections.map_while(Result::ok);
        readable.filter_map(|der| Self::from_der(&der)).collect()
    }

    /// What is wrong with its dates now, as the end of a sentence.
    pub fn date_flaw(&self) -> Option<&'static str> {
        let now = SystemTime::now();
        if now > self.not_after {
            Some("has expired")
        } else if now < self.not_before {
            Some("is not valid yet")
        } else {
            None
        }
    }
}
