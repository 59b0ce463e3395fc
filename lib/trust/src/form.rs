//! A form body, read as OAuth has it: a field that is empty counts as absent, and none may repeat.

use std::collections::HashMap;

/// The fields of a form, each with one value that is not empty.
#[derive(Default)]
pub struct Form(HashMap<String, String>);

/// Why a body is no form that OAuth allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", self.as_str())]
pub enum FormError {
    /// A field has two values, and two readers might each take another.
    RepeatedField,
}

impl FormError {
    /// The words that it displays, without an allocation.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::RepeatedField => "a field of the form is repeated",
        }
    }
}

impl Form {
    /// Reads an `application/x-www-form-urlencoded` body.
    pub fn parse(body: &[u8]) -> Result<Self, FormError> {
        let mut fields = HashMap::new();
        for (name, value) in url::form_urlencoded::parse(body.trim_ascii()) {
            if value.is_empty() {
                continue;
            }
            let earlier = fields.insert(name.into_owned(), value.into_owned());
            if earlier.is_some() {
                return Err(FormError::RepeatedField);
            }
        }
        Ok(Self(fields))
    }

    /// The decoded value. `None` if the field is absent or empty.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_field_is_absent_and_a_repeated_one_is_refused() {
        let form = Form::parse(b"token=a+b%21&client_secret=\r\n").unwrap();
        assert_eq!(
            [form.get("token"), form.get("client_secret")],
            [Some("a b!"), None]
        );
        assert!(Form::parse(b"token=a&token=b").is_err());
    }
}
