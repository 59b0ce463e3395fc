# Lets a trial start with no issuer of its own, and without calling anyone.
# The key is the point of P-256 whose x is zero, so no one has its private key and no token passes.
placeholder:
  iss: https://placeholder.invalid
  audiences: [placeholder]
  jwks: >-
    {"keys": [{"kty": "EC", "crv": "P-256",
    "x": "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA",
    "y": "ZkhceA4vg9ckM71dhKBrtlQcKvMdrocXKL-FahdPk_Q"}]}
