// A real authorization server on loopback, in which anyone logs in by `login_hint`.
// Arguments: its port, the URL for back-channel logout, and the folder that holds node_modules.
import { createServer } from "node:http";

const [port, logoutUrl, installed] = process.argv.slice(2);
const { default: Provider } = await import(`${installed}/node_modules/oidc-provider/lib/index.js`);
const API = "https://api.example.com";
const OPAQUE_API = "https://opaque.example.com";

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [
    {
      client_id: "app",
      client_secret: "app-secret",
      grant_types: ["authorization_code", "refresh_token"],
      redirect_uris: ["https://app.example.com/back"],
      backchannel_logout_uri: logoutUrl,
      backchannel_logout_session_required: true,
    },
    { client_id: "rescind", client_secret: "rescind-secret", grant_types: [], response_types: [] },
  ],
  cookies: { keys: ["for tests"] },
  pkce: { required: () => false },
  issueRefreshToken: () => true,
  rotateRefreshToken: true,
  features: {
    devInteractions: { enabled: false },
    backchannelLogout: { enabled: true },
    introspection: { enabled: true },
    revocation: { enabled: true },
    resourceIndicators: {
      useGrantedResource: () => true,
      getResourceServerInfo: (_, resource) => ({
        scope: "api",
        audience: API,
        accessTokenFormat: resource === OPAQUE_API ? "opaque" : "jwt",
      }),
    },
  },
});

async function logIn(request, response) {
  const { params } = await provider.interactionDetails(request, response);
  const grant = new provider.Grant({ accountId: params.login_hint, clientId: params.client_id });
  grant.addOIDCScope("openid");
  grant.addResourceScope(params.resource, "api");
  const result = { login: { accountId: params.login_hint }, consent: { grantId: await grant.save() } };
  await provider.interactionFinished(request, response, result);
}

const serve = provider.callback();
createServer((request, response) => (request.url.startsWith("/interaction/") ? logIn : serve)(request, response)).listen(
  port,
  "127.0.0.1",
);
