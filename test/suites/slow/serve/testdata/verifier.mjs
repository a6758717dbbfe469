// A service that verifies a bearer JWT with two libraries, each with its default caching of the key list.
import { createServer } from 'node:http';
import { createRemoteJWKSet, jwtVerify } from 'jose';
import { allowInsecureRequests, validateJwtAccessToken } from 'oauth4webapi';

const { JWKS_URL, PORT } = process.env;

// Both libraries tell the age of their key list by Date.now, so the test can let time pass without waiting.
const now = Date.now;
let skipped = 0;
Date.now = () => now() + skipped;

let keys, server;
function forgetKeys() {
  keys = createRemoteJWKSet(new URL(JWKS_URL));
  server = { issuer: 'rollcall', jwks_uri: JWKS_URL };
}
forgetKeys();

async function verify(authorization, audience) {
  const request = new Request('http://service.example', { headers: { authorization } });
  const results = await Promise.allSettled([
    jwtVerify(authorization.slice('Bearer '.length), keys, { issuer: 'rollcall', audience, typ: 'at+jwt' }).then(({ payload }) => payload),
    validateJwtAccessToken(server, request, audience, { [allowInsecureRequests]: true }),
  ]);
  return results.map(({ value, reason }) => value?.sub ?? `${reason.code} ${reason.claim ?? reason.cause?.claim ?? ''}`.trim()).join(', ');
}

createServer(async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, 'http://service.example');
  if (pathname === '/pass-a-minute') skipped += 60_000;
  if (pathname === '/forget-keys') forgetKeys();
  response.end(pathname === '/verify' ? await verify(request.headers.authorization, searchParams.get('audience')) : '');
}).listen(PORT, '127.0.0.1');
