// Runs oidc-provider on loopback for package oidctest, and prints its issuer. The protocol is
// all the library's; this file adds the accounts and the pages. It ends when its input does.
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json, text } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import Provider from 'oidc-provider';

process.stdin.on('end', () => process.exit()).resume();

// It never closes an idle connection, since a client may be sending a POST on it just then.
const server = createServer({ keepAliveTimeout: 0 }).listen(0, '127.0.0.1');
await once(server, 'listening');
const issuer = `http://127.0.0.1:${server.address().port}`;

const accounts = new Map();
const page = (title, body) => `<!doctype html><html lang="en"><meta charset="utf-8"><title>${title}</title><h1>${title}</h1>${body}</html>`;
const hour = 3600;
// By client: how a test wants its tokens treated, and what it has been given.
const terms = new Map();
const issued = new Map();

const provider = new Provider(issuer, {
  jwks: { keys: [generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' })] },
  cookies: { keys: [randomUUID()] },
  claims: { openid: ['sub', 'amr', 'name', 'preferred_username', 'email', 'email_verified', 'roles', 'groups'], teams: ['teams'] },
  ttl: {
    AccessToken: (_, __, client) => terms.get(client.clientId)?.Life / 1e9 || hour,
    Grant: hour, IdToken: hour, Interaction: hour, RefreshToken: hour, Session: hour,
  },
  rotateRefreshToken: true,
  pkce: { required: () => true },
  httpOptions: () => ({ signal: AbortSignal.timeout(30_000) }), // for a starved machine
  features: {
    backchannelLogout: { enabled: true },
    devInteractions: { enabled: false },
    introspection: { enabled: true, allowedPolicy: () => true },
    revocation: { enabled: true },
    registration: { enabled: true, issueRegistrationAccessToken: false },
    // The library's own pages load fonts from another site.
    rpInitiatedLogout: {
      logoutSource(ctx, form) {
        ctx.body = page('Sign out', `${form}<button id="sign-out" form="op.logoutForm" name="logout" value="yes">Sign out</button>`);
      },
      postLogoutSuccessSource(ctx) {
        ctx.body = page('Signed out', '<p id="signed-out">You are signed out at the provider.</p>');
      },
    },
  },
  renderError(ctx, out) {
    ctx.type = 'json';
    ctx.body = out;
  },
  findAccount: (_, sub) => accounts.has(sub) ? { accountId: sub, claims: () => ({ ...accounts.get(sub).Claims, sub }) } : undefined,
  // Every user consents to every client.
  async loadExistingGrant({ oidc }) {
    const known = oidc.session.grantIdFor(oidc.client.clientId);
    const grant = (known && await provider.Grant.find(known)) || new provider.Grant({ clientId: oidc.client.clientId, accountId: oidc.session.accountId });
    grant.addOIDCScope(oidc.params.scope);
    await grant.save();
    return grant;
  },
});
provider.on('backchannel.success', (_, client) => console.log(`back-channel logout of ${client.clientId} succeeded`));
provider.on('backchannel.error', (_, error, client) => console.log(`back-channel logout of ${client.clientId} failed: ${error.message}`));
provider.on('server_error', (_, error) => console.log(error));

provider.use(async (ctx, next) => {
  const [client] = Buffer.from(ctx.get('Authorization').replace('Basic ', ''), 'base64').toString().split(':');
  const { Down, Delay } = terms.get(client) ?? {};
  if (Down && ctx.path !== '/token/introspection') {
    ctx.status = 503;
    return;
  }
  await next();
  if (ctx.path === '/token') {
    const answer = { Refreshed: ctx.oidc.params?.grant_type === 'refresh_token', Access: ctx.body.access_token, Refresh: ctx.body.refresh_token };
    issued.set(client, [...issued.get(client) ?? [], answer]);
    if (answer.Refreshed && Delay) await setTimeout(Delay / 1e6);
  }
});

async function signIn(request, response) {
  const details = await provider.interactionDetails(request, response).catch(() => undefined);
  if (details?.prompt.name === 'consent') {
    await provider.interactionFinished(request, response, { consent: {} });
    return;
  }
  const form = new URLSearchParams(await text(request));
  const account = accounts.get(form.get('login'));
  if (form.has('cancel')) {
    await provider.interactionFinished(request, response, { error: 'access_denied', error_description: form.get('cancel') });
  } else if (account) {
    const amr = form.has('amr') ? form.getAll('amr') : account.Methods ?? undefined;
    const ts = Math.floor(Date.now() / 1000) - Number(form.get('ago'));
    await provider.interactionFinished(request, response, { login: { accountId: account.Subject, amr, ts } });
  } else {
    response.setHeader('Content-Type', 'text/html; charset=utf-8');
    response.end(page('Sign in', '<form method="post"><input id="login" name="login"><button id="sign-in">Sign in</button></form>'));
  }
}

async function addAccount(request, response) {
  const account = await json(request);
  accounts.set(account.Subject, account);
  response.writeHead(201).end('{}');
}

async function setTerms(request, response) {
  const wanted = await json(request);
  terms.set(wanted.Client, wanted);
  response.writeHead(201).end('{}');
}

async function listIssued(request, response) {
  response.writeHead(201).end(JSON.stringify(issued.get(await json(request)) ?? []));
}

const controls = { '/accounts': addAccount, '/terms': setTerms, '/issued': listIssued };
const protocol = provider.callback();
server.on('request', async (request, response) => {
  const handle = request.url.startsWith('/interaction/') ? signIn : controls[request.url] ?? protocol;
  try {
    await handle(request, response);
  } catch (error) {
    response.writeHead(500).end(String(error));
  }
});
console.log(`issuer ${issuer}`);
