//! A private key of our own.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, jwk::Jwk};
use rescind_schemas::{PublicKey, Secret};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{VerifyingKey, key::KeyUse, thumbprint};

/// Signs JWTs with one private key.
pub struct Signer {
    key: EncodingKey,
    algorithm: Algorithm,
    public: PublicKey,
}

/// Why a key of our own cannot be had or used. It never quotes the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignerError {
    /// The text is no private key that we can sign with.
    #[error("is not an RSA, P-256, P-384 or Ed25519 private key in PKCS #8 PEM")]
    PrivateKey,
    /// The text is not a list of public keys.
    #[error("expected RSA, P-256, P-384 or Ed25519 public keys in PEM, and nothing else")]
    PublicKeys,
    /// The system gave no randomness.
    #[error("cannot generate a key")]
    Generating,
    /// The claims are no JSON, or the key failed.
    #[error("cannot sign")]
    Signing,
}

impl Signer {
    /// RSA signs as RS256, and a curve as its own algorithm. Without a `kid`, the thumbprint is the key's id.
    pub fn from_pem(pem: &Secret, kid: Option<String>) -> Result<Self, SignerError> {
        let pem = pem.expose().as_bytes();
        let readings = [
            (EncodingKey::from_rsa_pem(pem), Algorithm::RS256),
            (EncodingKey::from_ec_pem(pem), Algorithm::ES256),
            (EncodingKey::from_ec_pem(pem), Algorithm::ES384),
            (EncodingKey::from_ed_pem(pem), Algorithm::EdDSA),
        ];
        let mut signers = readings
            .into_iter()
            .filter_map(|(key, name)| Self::new(key.ok()?, name, kid.clone()));
        signers.next().ok_or(SignerError::PrivateKey)
    }

    /// A throwaway ES256 key.
    pub fn generate() -> Result<Self, SignerError> {
        let pkcs8 = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)
            .ok()
            .and_then(|pair| pair.to_pkcs8v1().ok());
        let signer = pkcs8.and_then(|der| {
            Self::new(
                EncodingKey::from_ec_der(der.as_ref()),
                Algorithm::ES256,
                None,
            )
        });
        signer.ok_or(SignerError::Generating)
    }

    fn new(key: EncodingKey, algorithm: Algorithm, kid: Option<String>) -> Option<Self> {
        let jwk = serde_json::to_value(Jwk::from_encoding_key(&key, algorithm).ok()?).ok()?;
        let mut public: PublicKey = serde_json::from_value(jwk).ok()?;
        public.kid = kid.or_else(|| Some(thumbprint(&public)));
        let signer = Self {
            key,
            algorithm,
            public,
        };
        // Some keys are found not to fit the algorithm only when they are used.
        signer.sign("JWT", &json!({})).ok()?;
        Some(signer)
    }

    /// A compact JWT of `claims`, with `typ` and the key's id in its header.
    pub fn sign(&self, typ: &str, claims: &impl Serialize) -> Result<String, SignerError> {
        let header = Header {
            typ: Some(typ.into()),
            kid: self.public.kid.clone(),
            ..Header::new(self.algorithm)
        };
        jsonwebtoken::encode(&header, claims, &self.key).map_err(|_| SignerError::Signing)
    }

    /// The public half, to publish.
    pub fn jwk(&self) -> Value {
        let mut jwk = json!(self.public);
        jwk["use"] = "sig".into();
        jwk
    }
}

/// Public keys in PEM, one after another, as the JWKs that their signers would publish.
pub fn public_jwks(bundle: &str) -> Result<Vec<Value>, SignerError> {
    let pems = bundle.trim().split_inclusive("-----END PUBLIC KEY-----");
    let keys: Option<Vec<Value>> = pems.map(public_jwk).collect();
    match keys {
        Some(keys) if !keys.is_empty() && !bundle.contains("PRIVATE KEY") => Ok(keys),
        _ => Err(SignerError::PublicKeys),
    }
}

fn public_jwk(pem: &str) -> Option<Value> {
    let pem = pem.as_bytes();
    let readings = [
        (DecodingKey::from_rsa_pem(pem), Algorithm::RS256),
        (DecodingKey::from_ec_pem(pem), Algorithm::ES256),
        (DecodingKey::from_ec_pem(pem), Algorithm::ES384),
        (DecodingKey::from_ed_pem(pem), Algorithm::EdDSA),
    ];
    readings.into_iter().find_map(|(key, algorithm)| {
        let mut jwk = json!(Jwk::from_decoding_key(&key.ok()?, Some(algorithm)).ok()?);
        let usable = VerifyingKey::from_jwk(&jwk, KeyUse::Signature)?;
        jwk["kid"] = thumbprint(usable.public()).into();
        jwk["use"] = "sig".into();
        Some(jwk)
    })
}
