//! A form body, read as OAuth has it: a field that is empty counts as absent, and none may repeat.

use std::collections::HashMap;

#[derive(Default)]
pub struct Form(HashMap<String, String>);

impl Form {
    pub fn parse(body: &[u8]) -> Result<Self, &'static str> {
        let mut fields = HashMap::new();
        for (name, value) in
            url::form_urlencoded::parse(body.trim_ascii()).filter(|(_, value)| !value.is_empty())
        {
            if fields
                .insert(name.into_owned(), value.into_owned())
                .is_some()
            {
                return Err("a field of the form is repeated");
            }
        }
        Ok(Self(fields))
    }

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
