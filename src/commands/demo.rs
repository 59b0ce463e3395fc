//! The real pipeline over real HTTP, with a throwaway identity provider beside it.

use std::{
    io::{self, Write},
    process::ExitCode,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use axum::{Json, Router, routing::get};
use clap::ValueEnum;
use rescind_schemas::{Digest, Millis};
use rescind_trust::Signer;
use serde_json::json;
use tokio::net::TcpListener;

use super::output::{Tone, paint};
use crate::{
    config::Config,
    service::{Duties, Role, Service},
};

const API: &str = "https://api.example.com";
const RECEIVER: &str = "https://rescind.example.com";
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// Stay up, and print curl lines to try
    #[arg(long)]
    keep: bool,
}

struct Demo {
    iss: String,
    signer: Signer,
    http: reqwest::Client,
    check_url: String,
    push_url: String,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let stop = super::run::stop_signal()?;
    let signer = Signer::generate()?;
    let provider = TcpListener::bind("127.0.0.1:0").await?;
    let iss = format!("http://{}", provider.local_addr()?);
    let keys = Json(json!({"keys": [signer.jwk()]}));
    tokio::spawn(
        axum::serve(
            provider,
            Router::new().route("/keys", get(async move || keys)),
        )
        .into_future(),
    );

    let folder = tempfile::tempdir()?;
    let party =
        |audience| format!("iss = '{iss}'\njwks_uri = '{iss}/keys'\naudiences = ['{audience}']");
    let listeners = ["ingest", "gate", "admin"]
        .map(|name| format!("[{name}]\nlisten = '127.0.0.1:0'\n"))
        .concat();
    let toml = format!(
        "{listeners}[issuers.demo]\n{}\n[transmitters.idp]\n{}",
        party(API),
        party(RECEIVER)
    );
    let config = Config::parse(&toml, folder.path(), Vec::new())?;
    let duties = Duties {
        roles: Role::value_variants(),
        targets: &[],
    };
    let service = Service::start(config.into(), duties, Default::default()).await?;
    let demo = Demo {
        iss,
        signer,
        http: reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()?,
        check_url: format!("http://{}/v1/check", service.addresses["gate"]),
        push_url: format!("http://{}/v1/events/idp", service.addresses["ingest"]),
    };

    let mut shown = Ok(());
    let show = async {
        shown = demo.show(args.keep).await;
        if args.keep && shown.is_ok() {
            stop.await;
        }
    };
    service.run_until(show).await?;
    shown.map(|()| ExitCode::SUCCESS)
}

impl Demo {
    async fn show(&self, keep: bool) -> anyhow::Result<()> {
        let (jane, omar) = (self.token("jane")?, self.token("omar")?);
        let mut out = io::stdout();
        writeln!(
            out,
            "\n  {}  ingest → journal → processor → projector → gate\n",
            paint("Rescind", Tone::Strong)
        )?;
        line(
            "Jane calls the API with a token good for an hour",
            self.wait_for(&jane, 200).await?,
        )?;

        let event = self.event("jane")?;
        let sent = Instant::now();
        let pushed = self
            .http
            .post(&self.push_url)
            .body(event)
            .send()
            .await?
            .status();
        ensure!(pushed == 202, "the event got {pushed}");
        let refusal = self.wait_for(&jane, 401).await?;
        let delay = sent.elapsed();
        line(
            "Her provider signs an event: session-revoked",
            paint("202 accepted", Tone::Neutral),
        )?;
        line("Jane calls again with the same token", refusal)?;
        line("Omar calls with his", self.wait_for(&omar, 200).await?)?;
        let delay = paint(
            &format!("{:.1} ms", delay.as_secs_f64() * 1000.0),
            Tone::Strong,
        );
        writeln!(
            out,
            "\n  Her token was refused {delay} after the event was sent.\n"
        )?;

        if keep {
            let check = format!(
                "curl -i {} -H \"Authorization: Bearer $TOKEN\"",
                self.check_url
            );
            writeln!(
                out,
                "# Still running, until Ctrl-C. Omar's token, and an event that revokes it:"
            )?;
            writeln!(out, "TOKEN={omar}\nEVENT={}\n", self.event("omar")?)?;
            writeln!(
                out,
                "{check}\ncurl -i {} -d \"$EVENT\"\n{check}",
                self.push_url
            )?;
        }
        Ok(())
    }

    /// Asks the gate until it answers with `status`, and gives that answer in words.
    async fn wait_for(&self, token: &str, status: u16) -> anyhow::Result<String> {
        let ask = async {
            loop {
                let answer = self
                    .http
                    .get(&self.check_url)
                    .bearer_auth(token)
                    .send()
                    .await?;
                if answer.status() == status {
                    return anyhow::Ok(match answer.headers().get("rescind-reason") {
                        Some(reason) => paint(
                            &format!("{status} refused: {}", reason.to_str()?),
                            Tone::Bad,
                        ),
                        None => paint(&format!("{status} permitted"), Tone::Good),
                    });
                }
            }
        };
        tokio::time::timeout(PATIENCE, ask)
            .await
            .with_context(|| format!("the gate never answered {status}"))?
    }

    fn token(&self, user: &str) -> anyhow::Result<String> {
        let now = Millis::now().seconds().0;
        let claims =
            json!({"iss": self.iss, "aud": API, "sub": user, "iat": now, "exp": now + 3600});
        Ok(self.signer.sign("at+jwt", &claims)?)
    }

    fn event(&self, user: &str) -> anyhow::Result<String> {
        let claims = json!({
            "iss": self.iss, "aud": RECEIVER, "iat": Millis::now().seconds(), "jti": Digest::random(),
            "sub_id": {"format": "iss_sub", "iss": self.iss, "sub": user},
            "events": {"https://schemas.openid.net/secevent/caep/event-type/session-revoked": {}},
        });
        Ok(self.signer.sign("secevent+jwt", &claims)?)
    }
}

fn line(what: &str, answer: String) -> io::Result<()> {
    writeln!(io::stdout(), "  {what:<50} {answer}")
}
