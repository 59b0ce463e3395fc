//! For each numbered user, an access token and an event that revokes it, signed with RS256 beforehand.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    ops::Range,
    path::PathBuf,
    thread,
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::{anyhow, ensure};
use aws_lc_rs::{
    digest::{SHA256, digest},
    rand::SystemRandom,
    rsa::{KeyPair, KeySize},
    signature::{KeyPair as _, RSA_PKCS1_SHA256},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use serde_json::{Value, json};

const SESSION_REVOKED: &str = "https://schemas.openid.net/secevent/caep/event-type/session-revoked";
const TOKEN_LIFETIME: u64 = 24 * 3600;

#[derive(clap::Args)]
pub struct Sign {
    corpus: PathBuf,
    #[arg(long)]
    users: usize,
    #[arg(long)]
    issuer: String,
    #[arg(long)]
    token_audience: String,
    #[arg(long)]
    event_audience: String,
}

/// A run of users in a corpus.
#[derive(clap::Args)]
pub struct Users {
    #[arg(long)]
    corpus: PathBuf,
    #[arg(long)]
    pub first: usize,
    #[arg(long)]
    pub count: usize,
}

impl Sign {
    pub fn run(self) -> anyhow::Result<()> {
        let (key, now) = (KeyPair::generate(KeySize::Rsa2048)?, unix_time().as_secs());
        let token = |user| {
            json!({
                "iss": self.issuer, "aud": self.token_audience, "iat": now - 60, "exp": now + TOKEN_LIFETIME,
                "sub": identifier("user", user), "sid": identifier("session", user), "jti": identifier("token", user),
                "client_id": "storefront", "scope": "orders:read orders:write",
            })
        };
        let event = |user| {
            json!({
                "iss": self.issuer, "aud": self.event_audience, "iat": now, "jti": identifier("event", user),
                "sub_id": { "format": "iss_sub", "iss": self.issuer, "sub": identifier("user", user) },
                "events": { SESSION_REVOKED: { "event_timestamp": now } },
            })
        };
        fs::write(
            self.corpus.join("tokens"),
            self.signed(&key, "at+jwt", &token)?,
        )?;
        fs::write(
            self.corpus.join("events"),
            self.signed(&key, "secevent+jwt", &event)?,
        )?;
        let public = key.public_key();
        let n = BASE64.encode(public.modulus().big_endian_without_leading_zero());
        let e = BASE64.encode(public.exponent().big_endian_without_leading_zero());
        let keys = json!({ "keys": [{ "kty": "RSA", "kid": "bench", "use": "sig", "alg": "RS256", "n": n, "e": e }] });
        Ok(fs::write(self.corpus.join("jwks.json"), keys.to_string())?)
    }

    /// A line for each user, signed on every core.
    fn signed(
        &self,
        key: &KeyPair,
        typ: &str,
        claims: &(impl Fn(usize) -> Value + Sync),
    ) -> anyhow::Result<String> {
        let header =
            BASE64.encode(json!({ "alg": "RS256", "typ": typ, "kid": "bench" }).to_string());
        let line = |user| {
            let text = format!("{header}.{}", BASE64.encode(claims(user).to_string()));
            let mut signature = vec![0; key.public_modulus_len()];
            key.sign(
                &RSA_PKCS1_SHA256,
                &SystemRandom::new(),
                text.as_bytes(),
                &mut signature,
            )?;
            anyhow::Ok(format!("{text}.{}\n", BASE64.encode(signature)))
        };
        let share = self.users.div_ceil(thread::available_parallelism()?.get());
        let lines = |users: Range<usize>| users.map(line).collect::<anyhow::Result<String>>();
        thread::scope(|scope| {
            let shares = (0..self.users)
                .step_by(share)
                .map(|first| first..self.users.min(first + share));
            let signers: Vec<_> = shares
                .map(|users| scope.spawn(move || lines(users)))
                .collect();
            signers
                .into_iter()
                .map(|signer| signer.join().map_err(|_| anyhow!("a signer panicked"))?)
                .collect()
        })
    }
}

impl Users {
    pub fn tokens(&self) -> anyhow::Result<Vec<String>> {
        self.lines("tokens")
    }

    pub fn events(&self) -> anyhow::Result<Vec<String>> {
        self.lines("events")
    }

    fn lines(&self, file: &str) -> anyhow::Result<Vec<String>> {
        let lines = BufReader::new(File::open(self.corpus.join(file))?).lines();
        let lines: Vec<_> = lines
            .skip(self.first)
            .take(self.count)
            .collect::<Result<_, _>>()?;
        ensure!(lines.len() == self.count, "the corpus has too few users");
        Ok(lines)
    }
}

/// 36 characters without a pattern, as long as a UUID.
pub fn identifier(kind: &str, user: usize) -> String {
    BASE64.encode(&digest(&SHA256, format!("{kind} {user}").as_bytes()).as_ref()[..27])
}

pub fn unix_time() -> std::time::Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
}
