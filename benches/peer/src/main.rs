//! The peer: easyssf's receiver behind the same two routes as Rescind, with the same runtime and allocator.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Context;
use axum::{
    Router,
    extract::{Request, State},
    http::{StatusCode, header},
    routing::get,
    serve::ListenerExt,
};
use clap::Parser;
use easyssf_receiver::{
    SsfReceiver,
    config::SsfReceiverConfig,
    revocation::{SsfTokenClaims, SsfTokenRevocationStore},
};
use easyssf_receiver_axum::push_router_at;
use easyssf_receiver_sqlx::{SqlxSsfSqlOperations, SsfSqlStores};
use jsonwebtoken::{Algorithm, DecodingKey, Validation, jwk::JwkSet};
use serde::Deserialize;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use tokio::net::TcpListener;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

#[derive(Parser)]
struct Args {
    listen: SocketAddr,
    #[arg(long)]
    issuer: String,
    #[arg(long)]
    token_audience: String,
    #[arg(long)]
    event_audience: String,
    #[arg(long)]
    jwks_uri: String,
    #[arg(long)]
    metadata_uri: String,
    /// The same keys, for access tokens
    #[arg(long)]
    jwks_file: PathBuf,
    /// Without it, everything is kept in memory
    #[arg(long)]
    sqlite: Option<PathBuf>,
    /// Connections to SQLite
    #[arg(long, default_value_t = 1)]
    pool: u32,
    /// Look each event up among those seen, as it does by default. Revoking twice is harmless, so this can be spared
    #[arg(long)]
    dedup: bool,
}

/// easyssf leaves access tokens to the application.
struct Checker {
    key: DecodingKey,
    validation: Validation,
    revocations: Arc<dyn SsfTokenRevocationStore>,
}

#[derive(Deserialize)]
struct Claims {
    iss: String,
    sub: String,
    sid: Option<String>,
    iat: u64,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let receiver = receiver(&args).await?;
    receiver.start();

    let keys: JwkSet = serde_json::from_slice(&std::fs::read(&args.jwks_file)?)?;
    let key = DecodingKey::from_jwk(keys.keys.first().context("there is no key")?)?;
    let mut validation = Validation::new(Algorithm::RS256);
    validation.set_issuer(&[&args.issuer]);
    validation.set_audience(&[&args.token_audience]);
    let checker = Checker {
        key,
        validation,
        revocations: receiver.token_revocation_store(),
    };

    let checks = Router::new()
        .route("/v1/check", get(check))
        .with_state(Arc::new(checker));
    let routes = checks.merge(push_router_at("/v1/events/idp", receiver.push_handler()));
    let listener = TcpListener::bind(args.listen)
        .await?
        .tap_io(|stream| drop(stream.set_nodelay(true)));
    Ok(axum::serve(listener, routes).await?)
}

async fn receiver(args: &Args) -> anyhow::Result<SsfReceiver> {
    let mut config = SsfReceiverConfig::for_transmitter(&args.issuer);
    config.transmitter.transmitter_jwks_url = Some(args.jwks_uri.parse()?);
    config.transmitter.transmitter_metadata_url = Some(args.metadata_uri.parse()?);
    config.transmitter.expected_audience = Some(args.event_audience.clone());
    config.dedup.enabled = args.dedup;
    let Some(file) = &args.sqlite else {
        return Ok(SsfReceiver::builder(config).build()?);
    };
    let stores = SsfSqlStores::from_config(
        SqlxSsfSqlOperations::sqlite(pool(file, args.pool).await?),
        &config,
    );
    stores.prepare_tables().await?;
    Ok(stores.apply(SsfReceiver::builder(config)).build()?)
}

/// As durable as Rescind's embedded journal.
async fn pool(file: &Path, size: u32) -> sqlx::Result<sqlx::SqlitePool> {
    let options = SqliteConnectOptions::new()
        .filename(file)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full);
    SqlitePoolOptions::new()
        .max_connections(size)
        .test_before_acquire(false)
        .connect_with(options)
        .await
}

async fn check(State(checker): State<Arc<Checker>>, request: Request) -> StatusCode {
    let (request, _) = request.into_parts();
    let bearer = request
        .headers
        .get(header::AUTHORIZATION)
        .and_then(|header| header.to_str().ok()?.strip_prefix("Bearer "));
    let token = bearer.and_then(|token| {
        jsonwebtoken::decode::<Claims>(token, &checker.key, &checker.validation).ok()
    });
    let Some(Claims { iss, sub, sid, iat }) = token.map(|token| token.claims) else {
        return StatusCode::UNAUTHORIZED;
    };
    let issued_at = Some(UNIX_EPOCH + Duration::from_secs(iat));
    let claims = SsfTokenClaims {
        issuer: Some(iss),
        subject: Some(sub),
        session_id: sid,
        issued_at,
    };
    match checker.revocations.is_revoked(&claims).await {
        Ok(false) => StatusCode::OK,
        Ok(true) => StatusCode::UNAUTHORIZED,
        Err(_) => StatusCode::SERVICE_UNAVAILABLE,
    }
}
