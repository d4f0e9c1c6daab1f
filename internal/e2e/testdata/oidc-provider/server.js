// Runs oidc-provider on loopback, as two issuers: /plain, and /strict, which demands pushed
// requests. Arguments: the port, Gatehouse's login site, the API's audience, the clients' secret.
//
// POST /users/NAME sets a user's claims, or removes the user if the body is null.
// GET /events lists what the token endpoints have answered.
import { generateKeyPairSync } from 'node:crypto';
import { createServer } from 'node:http';
import { json, text } from 'node:stream/consumers';
import Provider from 'oidc-provider';

const [port, loginSite, api, secret] = process.argv.slice(2);
const users = new Map();
const events = [];

const key = (type, options) => generateKeyPairSync(type, options).privateKey.export({ format: 'jwk' });
const keys = [key('rsa', { modulusLength: 2048 }), key('ed25519')];

const client = (name, more) => ({
  client_id: name,
  client_secret: secret,
  grant_types: ['authorization_code', 'refresh_token', 'client_credentials'],
  redirect_uris: [`${loginSite}/.gatehouse/callback/${name}`, `${loginSite}/elsewhere`],
  backchannel_logout_uri: `${loginSite}/.gatehouse/callback/${name}`,
  ...more,
});

function issuer(path, clients) {
  const provider = new Provider(`http://127.0.0.1:${port}${path}`, {
    clients,
    jwks: { keys },
    cookies: { keys: [secret], names: { session: `session${path.slice(1)}` } },
    claims: { openid: ['sub'], email: ['email', 'email_verified'], profile: ['name'], groups: ['groups'] },
    enabledJWA: { idTokenSigningAlgValues: ['RS256', 'Ed25519'], userinfoSigningAlgValues: ['Ed25519'] },
    rotateRefreshToken: true,
    findAccount: (_, sub) => users.get(sub) && { accountId: sub, claims: () => ({ sub, ...users.get(sub) }) },
    extraTokenClaims: (_, token) => users.get(token.accountId),
    interactions: { url: (_, interaction) => `${path}/interaction/${interaction.uid}` },
    // By default it sends logouts only to public addresses, and Gatehouse is on loopback.
    fetch: (url, options) => fetch(url, { ...options, dispatcher: undefined }),
    features: {
      devInteractions: { enabled: false },
      backchannelLogout: { enabled: true },
      clientCredentials: { enabled: true },
      jwtUserinfo: { enabled: true },
      pushedAuthorizationRequests: { enabled: true, requirePushedAuthorizationRequests: path === '/strict' },
      resourceIndicators: { enabled: true, getResourceServerInfo: () => ({ scope: 'read', audience: api, accessTokenFormat: 'jwt' }) },
      rpInitiatedLogout: {
        enabled: true,
        logoutSource: (ctx, form) => { ctx.body = form.replace('</form>', '<button name="logout" value="yes">Log out</button></form>'); },
        postLogoutSuccessSource: (ctx) => { ctx.body = 'Logged out at the provider'; },
      },
    },
  });
  provider.on('grant.success', (ctx) => events.push(`${ctx.oidc.params.grant_type} ok`));
  provider.on('grant.error', (ctx, err) => events.push(`${ctx.oidc.params?.grant_type} ${err.error}`));
  provider.on('server_error', (_, err) => console.error(err));
  provider.on('backchannel.error', (_, err) => console.error(err));
  return { path, provider, serve: provider.callback() };
}

// interact asks for a name, and consents to everything.
async function interact(provider, req, res) {
  const { prompt, params, session, grantId } = await provider.interactionDetails(req, res);
  if (prompt.name === 'consent') {
    const grant = grantId ? await provider.Grant.find(grantId) : new provider.Grant({ accountId: session.accountId, clientId: params.client_id });
    grant.addOIDCScope(params.scope);
    grant.addResourceScope(api, 'read');
    return provider.interactionFinished(req, res, { consent: { grantId: await grant.save() } });
  }
  if (req.method === 'GET') {
    res.setHeader('Content-Type', 'text/html');
    return res.end(`<h1>At the provider</h1><form method="post" action="${req.url}"><input name="user"><button>Go</button></form>`);
  }
  const accountId = new URLSearchParams(await text(req)).get('user');
  const refusal = { error: 'access_denied', error_description: 'nobody here has that name' };
  return provider.interactionFinished(req, res, users.has(accountId) ? { login: { accountId } } : refusal);
}

const issuers = [
  issuer('/plain', [
    client('plain', { backchannel_logout_session_required: true }),
    client('online'),
    client('picky', {
      require_pushed_authorization_requests: true,
      token_endpoint_auth_method: 'client_secret_post',
      id_token_signed_response_alg: 'Ed25519',
      userinfo_signed_response_alg: 'Ed25519',
    }),
  ]),
  issuer('/strict', [client('strict')]),
];

createServer(async (req, res) => {
  if (req.url === '/events') {
    return res.end(events.join('\n'));
  }
  if (req.url.startsWith('/users/')) {
    const [name, claims] = [req.url.slice('/users/'.length), await json(req)];
    if (claims) users.set(name, claims); else users.delete(name);
    return res.end();
  }
  const found = issuers.find(({ path }) => req.url.startsWith(`${path}/`));
  if (!found) {
    return res.writeHead(404).end();
  }
  if (req.url.includes('/interaction/')) {
    return interact(found.provider, req, res);
  }
  req.originalUrl = req.url;
  req.url = req.url.slice(found.path.length);
  return found.serve(req, res);
}).listen(port, '127.0.0.1');
