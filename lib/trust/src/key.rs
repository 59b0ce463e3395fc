//! One public key, parsed once for each algorithm that it may be used with.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use aws_lc_rs::{
    digest::{SHA256, digest},
    signature::{self as crypto, ParsedPublicKey, RsaPublicKeyComponents, VerificationAlgorithm},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT as BASE64};
use rescind_schemas::PublicKey;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::jwt::{Algorithm, Jwt};

/// A party's public key, ready to check signatures.
#[derive(Debug)]
pub struct VerifyingKey {
    public: Arc<PublicKey>,
    parsed: Vec<(Algorithm, ParsedPublicKey)>,
    withdrawn: AtomicBool,
}

/// What a party's keys may have as their `use`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyUse {
    Signature,
    /// A SPIFFE bundle marks its keys for tokens as `jwt-svid`.
    SignatureOrSvid,
}

impl VerifyingKey {
    /// `None` for a key that cannot verify our algorithms: one for encryption, a weak one, an unknown kind.
    pub(crate) fn from_jwk(jwk: &Value, key_use: KeyUse) -> Option<Self> {
        let for_signing = jwk.get("use").is_none_or(|purpose| {
            purpose == "sig" || (purpose == "jwt-svid" && key_use == KeyUse::SignatureOrSvid)
        });
        let operations = jwk.get("key_ops").and_then(Value::as_array);
        let may_verify = operations
            .is_none_or(|operations| operations.iter().any(|operation| operation == "verify"));
        if !for_signing || !may_verify {
            return None;
        }
        Self::new(Arc::new(PublicKey::deserialize(jwk).ok()?))
    }

    pub(crate) fn new(public: Arc<PublicKey>) -> Option<Self> {
        let mut parsed = parse(&public)?;
        if let Some(alg) = &public.alg {
            let only = Algorithm::deserialize(Value::from(alg.as_str())).ok()?;
            parsed.retain(|(algorithm, _)| *algorithm == only);
        }
        (!parsed.is_empty()).then(|| Self {
            public,
            parsed,
            withdrawn: AtomicBool::new(false),
        })
    }

    pub(crate) fn public(&self) -> &Arc<PublicKey> {
        &self.public
    }

    /// Whether its owner has stopped publishing it.
    pub fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(Ordering::Relaxed)
    }

    pub(crate) fn withdraw(&self) {
        self.withdrawn.store(true, Ordering::Relaxed);
    }

    pub(crate) fn verifies(&self, jwt: &Jwt<'_>) -> bool {
        let mut keys = self
            .parsed
            .iter()
            .filter(|(algorithm, _)| *algorithm == jwt.header.alg);
        keys.any(|(_, key)| {
            key.verify_sig(jwt.signed.as_bytes(), &jwt.signature)
                .is_ok()
        })
    }
}

/// The key's RFC 7638 thumbprint.
pub fn thumbprint(key: &PublicKey) -> String {
    let text = |member: &Option<String>| json!(member);
    let members = match key.kty.as_str() {
        "RSA" => format!(
            r#"{{"e":{},"kty":"RSA","n":{}}}"#,
            text(&key.e),
            text(&key.n)
        ),
        "EC" => format!(
            r#"{{"crv":{},"kty":"EC","x":{},"y":{}}}"#,
            text(&key.crv),
            text(&key.x),
            text(&key.y)
        ),
        kty => format!(
            r#"{{"crv":{},"kty":{},"x":{}}}"#,
            text(&key.crv),
            json!(kty),
            text(&key.x)
        ),
    };
    BASE64.encode(digest(&SHA256, members.as_bytes()))
}

fn parse(key: &PublicKey) -> Option<Vec<(Algorithm, ParsedPublicKey)>> {
    let on_curve = |algorithm, verification: &'static dyn VerificationAlgorithm, width: usize| {
        // SEC 1's uncompressed form: a 4, and then each coordinate padded to its full width.
        let mut point = vec![4];
        for coordinate in [number(&key.x)?, number(&key.y)?] {
            point.resize(point.len() + width.checked_sub(coordinate.len())?, 0);
            point.extend(coordinate);
        }
        Some(vec![(
            algorithm,
            ParsedPublicKey::new(verification, point).ok()?,
        )])
    };
    match (key.kty.as_str(), key.crv.as_deref()) {
        ("RSA", _) => {
            let components = RsaPublicKeyComponents {
                n: number(&key.n)?,
                e: number(&key.e)?,
            };
            let paddings = [
                (Algorithm::RS256, &crypto::RSA_PKCS1_2048_8192_SHA256),
                (Algorithm::RS384, &crypto::RSA_PKCS1_2048_8192_SHA384),
                (Algorithm::RS512, &crypto::RSA_PKCS1_2048_8192_SHA512),
                (Algorithm::PS256, &crypto::RSA_PSS_2048_8192_SHA256),
                (Algorithm::PS384, &crypto::RSA_PSS_2048_8192_SHA384),
                (Algorithm::PS512, &crypto::RSA_PSS_2048_8192_SHA512),
            ];
            if components.n.len() < 2048 / 8 {
                return None;
            }
            let mut parsed = Vec::new();
            for (algorithm, padding) in paddings {
                parsed.push((algorithm, components.to_parsed_public_key(padding).ok()?));
            }
            Some(parsed)
        }
        ("EC", Some("P-256")) => on_curve(Algorithm::ES256, &crypto::ECDSA_P256_SHA256_FIXED, 32),
        ("EC", Some("P-384")) => on_curve(Algorithm::ES384, &crypto::ECDSA_P384_SHA384_FIXED, 48),
        ("EC", Some("P-521")) => on_curve(Algorithm::ES512, &crypto::ECDSA_P521_SHA512_FIXED, 66),
        ("OKP", Some("Ed25519")) => Some(vec![(
            Algorithm::EdDSA,
            ParsedPublicKey::new(&crypto::ED25519, bytes(&key.x)?).ok()?,
        )]),
        _ => None,
    }
}

/// Some publishers use the other base64 alphabet.
fn bytes(member: &Option<String>) -> Option<Vec<u8>> {
    BASE64
        .decode(member.as_ref()?.replace('+', "-").replace('/', "_"))
        .ok()
}

/// Some publishers add a sign byte, and others drop leading zeros.
fn number(member: &Option<String>) -> Option<Vec<u8>> {
    Some(
        bytes(member)?
            .into_iter()
            .skip_while(|byte| *byte == 0)
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Signer;

    #[test]
    fn keys_that_cannot_be_used_are_passed_over() {
        let good = Signer::generate().unwrap().jwk();
        assert!(VerifyingKey::from_jwk(&good, KeyUse::Signature).is_some());
        for (member, value) in [
            ("use", json!("enc")),
            ("use", json!("jwt-svid")),
            ("key_ops", json!(["wrapKey"])),
            ("alg", json!("RS256")),
            ("x", json!("AAAA")),
        ] {
            let mut jwk = good.clone();
            jwk[member] = value;
            assert!(
                VerifyingKey::from_jwk(&jwk, KeyUse::Signature).is_none(),
                "{member}"
            );
        }
        let weak = json!({"kty": "RSA", "e": "AQAB", "n": BASE64.encode([0xff; 128])});
        for jwk in [
            weak,
            json!({"kty": "oct", "k": "c2VjcmV0"}),
            json!("no object"),
        ] {
            assert!(
                VerifyingKey::from_jwk(&jwk, KeyUse::Signature).is_none(),
                "{jwk}"
            );
        }
    }

    #[test]
    fn the_thumbprint_of_rfc_8037() {
        let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"});
        assert_eq!(
            thumbprint(&PublicKey::deserialize(jwk).unwrap()),
            "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k"
        );
    }
}
