"""Subject identifiers (RFC 9493 and SSF). For `iss_sub` and `jwt_id`, see `Provider.user` and `Provider.jwt_id`."""


def opaque(identifier):
    return {"format": "opaque", "id": identifier}


def email(address):
    return {"format": "email", "email": address}


def phone(number):
    return {"format": "phone_number", "phone_number": number}


def aliases(*identifiers):
    return {"format": "aliases", "identifiers": list(identifiers)}


def compound(**members):
    """A complex subject: `compound(user=provider.user("jane"), session="s1")`. A string is an opaque member."""
    members = {name: opaque(member) if isinstance(member, str) else member for name, member in members.items()}
    return {"format": "complex"} | members
