//! An AuthZEN request, and the questions that it asks of the gate. Unknown members are ignored.

use rescind_schemas::{Claims, parse_json};
use serde::{Deserialize, de::DeserializeOwned};
use utoipa::ToSchema;

use super::session::Session;

const MAX_EVALUATIONS: usize = 100;
const METHODS: [&str; 9] = [
    "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT",
];

/// Each member is required, but in a batch it may come from the top level.
#[derive(Deserialize, ToSchema)]
pub(crate) struct Evaluation {
    subject: Option<Subject>,
    action: Option<Action>,
    resource: Option<Resource>,
}

#[derive(Deserialize, ToSchema)]
pub(crate) struct Batch {
    #[serde(flatten)]
    defaults: Evaluation,
    #[schema(max_items = 100)]
    evaluations: Option<Vec<Evaluation>>,
    options: Option<Options>,
}

#[derive(Deserialize, ToSchema)]
struct Subject {
    /// `access_token` or `user`.
    r#type: String,
    /// The token, or the user's id.
    id: String,
    /// A user's claims, with `auth_time` or `iat` among them.
    #[schema(value_type = Option<Object>)]
    properties: Option<Claims>,
}

#[derive(Deserialize, ToSchema)]
struct Action {
    /// An HTTP method, `refresh`, or any other name.
    name: String,
}

#[derive(Deserialize, ToSchema)]
struct Resource {
    /// Route policy applies to `route`, whose `id` is a path. For any other, only revocation counts.
    r#type: String,
    id: String,
}

#[derive(Deserialize, ToSchema)]
struct Options {
    evaluations_semantic: Option<Semantic>,
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Semantic {
    #[default]
    ExecuteAll,
    DenyOnFirstDeny,
    PermitOnFirstPermit,
}

pub(crate) struct Question<'a> {
    pub who: Who<'a>,
    pub path: Option<&'a str>,
    /// `None` for an action that is no HTTP method, and so may be any.
    pub method: Option<&'a str>,
}

pub(crate) enum Who<'a> {
    Bearer(&'a str),
    Session(Session<'a>),
}

impl Batch {
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        parse(body)
    }

    /// Without `evaluations`, a batch is one evaluation, and is answered as one.
    pub fn is_single(&self) -> bool {
        self.evaluations.as_ref().is_none_or(Vec::is_empty)
    }

    pub fn semantic(&self) -> Semantic {
        self.options
            .as_ref()
            .and_then(|options| options.evaluations_semantic)
            .unwrap_or_default()
    }

    pub fn questions(&self) -> Result<Vec<Question<'_>>, String> {
        match self.evaluations.as_deref().unwrap_or_default() {
            [] => Ok(vec![self.defaults.question(&self.defaults)?]),
            all if all.len() > MAX_EVALUATIONS => {
                Err(format!("there are more than {MAX_EVALUATIONS} evaluations"))
            }
            all => (all.iter().enumerate())
                .map(|(index, one)| {
                    one.question(&self.defaults)
                        .map_err(|why| format!("evaluations[{index}]: {why}"))
                })
                .collect(),
        }
    }
}

impl From<Evaluation> for Batch {
    fn from(defaults: Evaluation) -> Self {
        Self {
            defaults,
            evaluations: None,
            options: None,
        }
    }
}

impl Evaluation {
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        parse(body)
    }

    fn question<'a>(&'a self, defaults: &'a Self) -> Result<Question<'a>, &'static str> {
        let subject = self
            .subject
            .as_ref()
            .or(defaults.subject.as_ref())
            .ok_or("`subject` is missing")?;
        let action = self
            .action
            .as_ref()
            .or(defaults.action.as_ref())
            .ok_or("`action` is missing")?;
        let resource = self
            .resource
            .as_ref()
            .or(defaults.resource.as_ref())
            .ok_or("`resource` is missing")?;
        let refreshes = action.name == "refresh";
        let who = match subject.r#type.as_str() {
            _ if subject.id.is_empty() => return Err("`subject.id` is empty"),
            "user" => Who::Session(Session::new(
                &subject.id,
                subject.properties.as_ref(),
                refreshes,
            )?),
            "access_token" if refreshes => {
                return Err("a refresh is asked about with a subject of type `user`");
            }
            "access_token" => Who::Bearer(&subject.id),
            _ => return Err("`subject.type` is neither `access_token` nor `user`"),
        };
        Ok(Question {
            who,
            path: (resource.r#type == "route").then_some(resource.id.as_str()),
            method: METHODS
                .into_iter()
                .find(|method| method.eq_ignore_ascii_case(&action.name)),
        })
    }
}

/// The error quotes no value, which might be a token.
fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, String> {
    parse_json(body).map_err(|error| error.to_string())
}
