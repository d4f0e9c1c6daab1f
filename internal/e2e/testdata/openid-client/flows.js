// Runs openid-client against the issuer. The Go test plays the user: a line
// "VISIT <url>" asks it to open a page, and it answers with where it ended up.
import assert from 'node:assert/strict'
import { createInterface } from 'node:readline'
import * as client from 'openid-client'

const { ISSUER, CALLBACK, SECRET, INITIAL_TOKEN } = process.env
const issuer = new URL(ISSUER)
const execute = [client.allowInsecureRequests, client.enableNonRepudiationChecks]
const input = createInterface({ input: process.stdin })
const answers = input[Symbol.asyncIterator]()

async function visit(url) {
  console.log(`VISIT ${url}`)
  return new URL((await answers.next()).value)
}

async function step(name, run) {
  await run()
  console.log(`PASSED ${name}`)
}

// logIn runs a code flow whose authorization URL comes from build.
async function logIn(config, build = client.buildAuthorizationUrl, scope = 'openid profile email groups offline_access') {
  const checks = {
    pkceCodeVerifier: client.randomPKCECodeVerifier(),
    expectedState: client.randomState(),
    expectedNonce: client.randomNonce(),
    maxAge: 3600,
  }
  const url = await build(config, {
    redirect_uri: CALLBACK,
    scope,
    state: checks.expectedState,
    nonce: checks.expectedNonce,
    max_age: '3600',
    code_challenge: await client.calculatePKCECodeChallenge(checks.pkceCodeVerifier),
    code_challenge_method: 'S256',
  })
  const tokens = await client.authorizationCodeGrant(config, await visit(url), checks)
  assert.equal(tokens.claims().preferred_username, 'alice')
  return tokens
}

async function newKey(algorithm, usages, members) {
  const pair = await crypto.subtle.generateKey(algorithm, true, usages)
  const { key_ops, ext, ...jwk } = await crypto.subtle.exportKey('jwk', pair.publicKey)
  return { key: pair.privateKey, kid: members.kid, jwk: { ...jwk, ...members } }
}

const configured = (auth) => client.discovery(issuer, 'node', undefined, auth, { execute })
const basic = await configured(client.ClientSecretBasic(SECRET))
let tokens

await step('code', async () => {
  tokens = await logIn(basic)
  const info = await client.fetchUserInfo(basic, tokens.access_token, tokens.claims().sub)
  assert.equal(info.email, 'alice@example.test')
  assert.deepEqual(info.groups.toSorted(), ['engineers', 'staff'])
})

await step('refresh', async () => {
  const next = await client.refreshTokenGrant(basic, tokens.refresh_token)
  assert.notEqual(next.refresh_token, tokens.refresh_token)
  assert.equal(next.claims().sub, tokens.claims().sub)
  assert.equal((await client.tokenIntrospection(basic, next.access_token)).username, 'alice')
  await client.tokenRevocation(basic, next.refresh_token)
  assert.equal((await client.tokenIntrospection(basic, next.access_token)).active, false)
  await assert.rejects(client.refreshTokenGrant(basic, next.refresh_token), { error: 'invalid_grant' })
})

await step('client credentials', async () => {
  for (const auth of [client.ClientSecretPost(SECRET), client.ClientSecretJwt(SECRET)]) {
    const own = await client.clientCredentialsGrant(await configured(auth))
    assert.equal((await client.tokenIntrospection(basic, own.access_token)).sub, 'node')
  }
})

await step('hybrid', async () => {
  const hybrid = await configured(client.ClientSecretBasic(SECRET))
  client.useCodeIdTokenResponseType(hybrid)
  await logIn(hybrid)
})

await step('RFC 8414', async () => {
  const found = await client.discovery(issuer, 'node', SECRET, undefined, { execute, algorithm: 'oauth2' })
  assert.equal(found.serverMetadata().token_endpoint, `${ISSUER}/token`)
})

const signing = await newKey({ name: 'ECDSA', namedCurve: 'P-256' }, ['sign', 'verify'], { kid: 'sig', use: 'sig' })
const rsa = { name: 'RSA-OAEP', modulusLength: 2048, publicExponent: new Uint8Array([1, 0, 1]), hash: 'SHA-256' }
const decryption = await newKey(rsa, ['encrypt', 'decrypt'], { kid: 'enc', use: 'enc' })
let registered

await step('registration', async () => {
  const metadata = {
    client_name: 'Registered',
    redirect_uris: [CALLBACK],
    post_logout_redirect_uris: [`${CALLBACK}/bye`],
    grant_types: ['authorization_code', 'refresh_token', 'urn:ietf:params:oauth:grant-type:device_code'],
    token_endpoint_auth_method: 'private_key_jwt',
    jwks: { keys: [signing.jwk, decryption.jwk] },
    id_token_signed_response_alg: 'ES256',
    id_token_encrypted_response_alg: 'RSA-OAEP-256',
    id_token_encrypted_response_enc: 'A256GCM',
    userinfo_signed_response_alg: 'RS256',
    userinfo_encrypted_response_alg: 'RSA-OAEP-256',
  }
  const register = (initialAccessToken) =>
    client.dynamicClientRegistration(issuer, metadata, client.PrivateKeyJwt(signing), { execute, initialAccessToken })
  await assert.rejects(register('not the initial token'), { status: 401 })
  registered = await register(INITIAL_TOKEN)
  assert.equal(registered.clientMetadata().client_secret, undefined)
  client.enableDecryptingResponses(registered, ['A256GCM', 'A128CBC-HS256'], decryption)
})

await step('private_key_jwt and an encrypted ID token', async () => {
  tokens = await logIn(registered)
  assert.equal(tokens.id_token.split('.').length, 5)
  assert.equal((await client.fetchUserInfo(registered, tokens.access_token, tokens.claims().sub)).name, 'Alice Example')
})

const signed = (config, parameters) => client.buildAuthorizationUrlWithJAR(config, parameters, signing)
await step('request object', () => logIn(registered, signed))
await step('PAR', async () => {
  await logIn(registered, client.buildAuthorizationUrlWithPAR)
  await logIn(registered, async (config, parameters) =>
    client.buildAuthorizationUrlWithPAR(config, (await signed(config, parameters)).searchParams))
})

await step('device', async () => {
  const device = await client.initiateDeviceAuthorization(registered, { scope: 'openid email' })
  await visit(device.verification_uri_complete)
  assert.equal((await client.pollDeviceAuthorizationGrant(registered, device)).claims().email, 'alice@example.test')
})

await step('logout', async () => {
  tokens = await logIn(basic, undefined, 'openid profile')
  const parameters = { id_token_hint: tokens.id_token, post_logout_redirect_uri: `${CALLBACK}/bye`, state: 'gone' }
  assert.equal((await visit(client.buildEndSessionUrl(basic, parameters))).href, `${CALLBACK}/bye?state=gone`)
  await assert.rejects(client.fetchUserInfo(basic, tokens.access_token, tokens.claims().sub), { status: 401 })
  const silently = (config, parameters) => client.buildAuthorizationUrl(config, { ...parameters, prompt: 'none' })
  await assert.rejects(logIn(basic, silently), { error: 'login_required' })
})

input.close()
