// A phone app's login, from start to end. Only the first step is the app's own; the rest is plain OAuth 2.0.
import { randomUUID } from 'node:crypto';
import * as oauth from 'openid-client';

const { APP_URL = 'http://127.0.0.1:3000', ROLLCALL_URL = 'http://127.0.0.1:4180' } = process.env;
const [name = 'alice', password = 'wonderland'] = process.argv.slice(2);

// A phone can keep no secret, so any client ID will do.
const config = new oauth.Configuration({
  issuer: ROLLCALL_URL,
  token_endpoint: `${ROLLCALL_URL}/.rollcall/token`,
  revocation_endpoint: `${ROLLCALL_URL}/.rollcall/revoke`,
}, 'phone', undefined, oauth.None());
if (new URL(ROLLCALL_URL).hostname === '127.0.0.1') oauth.allowInsecureRequests(config);

const login = await fetch(`${APP_URL}/api/login`, {
  method: 'POST',
  body: new URLSearchParams({ name, password, device: 'Phone', key: randomUUID() }),
});
if (!login.ok) throw new Error(`The login gave ${login.status}: ${await login.text()}`);
const first = /** @type {{ refresh_token: string }} */ (await login.json());
console.log('Logged in.');

// A real app does this when its access token runs out, and stores the new refresh token in place of the old.
const { access_token, refresh_token = first.refresh_token } = await oauth.refreshTokenGrant(config, first.refresh_token);
console.log('Refreshed.');

const me = await oauth.fetchProtectedResource(config, access_token, new URL('/api/me', APP_URL), 'GET');
if (!me.ok) throw new Error(`The API gave ${me.status}: ${await me.text()}`);
console.log(`The API says: ${await me.text()}`);

await oauth.tokenRevocation(config, refresh_token);
console.log('Logged out.');

try {
  await oauth.refreshTokenGrant(config, refresh_token);
} catch (error) {
  // Only invalid_grant means that the user must log in again. After any other error, keep the token and retry.
  if (!(error instanceof oauth.ResponseBodyError && error.error === 'invalid_grant')) throw error;
  console.log('The refresh token no longer works.');
}
