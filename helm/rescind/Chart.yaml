apiVersion: v2
name: rescind
description: Ends access within milliseconds of an identity provider saying so
type: application
version: 0.1.0
appVersion: 0.1.0
# For the `sleep` action before a stop.
kubeVersion: ">=1.30.0-0"
keywords: [caep, ssf, revocation, oauth, kafka]
