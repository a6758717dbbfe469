import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import * as pages from './pages.js';
import * as rollcall from './rollcall.js';
import { checkPassword } from './users.js';

/** @import { IncomingMessage, OutgoingHttpHeaders } from 'node:http' */
/** @typedef {{ status: number, headers?: OutgoingHttpHeaders, body?: string }} Answer */

/** @type {(body: string, status?: number) => Answer} */
const page = (body, status = 200) => ({ status, body, headers: { 'Content-Type': 'text/html; charset=utf-8' } });

/** @type {(value: unknown, status?: number) => Answer} */
const json = (value, status = 200) => ({ status, body: JSON.stringify(value), headers: { 'Content-Type': 'application/json' } });

/** @type {(path: string, headers?: OutgoingHttpHeaders) => Answer} */
const redirect = (path, headers) => ({ status: 303, headers: { Location: path, ...headers } });

/**
 * Browsers send Sec-Fetch-Site over HTTPS and to loopback, and Origin with every form.
 * @param {IncomingMessage} request
 */
function isFromOwnPage({ headers }) {
  const site = headers['sec-fetch-site'];
  return site ? site === 'same-origin' : headers.origin === `http://${headers.host}`;
}

/**
 * Checks a form's password, and logs its user in. It returns nothing if the password is wrong.
 * @param {IncomingMessage} request
 * @param {URLSearchParams} form
 * @param {'browser' | 'app'} client
 */
async function logIn({ headers, socket }, form, client) {
  const sub = form.get('name') ?? '';
  if (!(await checkPassword(sub, form.get('password') ?? ''))) return undefined;
  const device = { name: form.get('device') ?? undefined, user_agent: headers['user-agent'], address: socket.remoteAddress };
  const cookie = client === 'browser' ? headers.cookie : undefined; // ends the login that this browser had
  const key = form.get('key')?.match(/^[\w-]{1,100}$/)?.[0]; // only what a header can carry
  return rollcall.logIn({ sub, amr: ['pwd'], client, device, cookie }, key);
}

/** @type {(request: IncomingMessage, route: string, form: URLSearchParams) => Promise<Answer>} */
async function answerBrowser(request, route, form) {
  if (request.method !== 'GET' && !isFromOwnPage(request)) return { status: 403, body: 'This form came from another site.' };
  if (route === 'GET /login') return page(pages.login());
  if (route === 'POST /login') {
    const login = await logIn(request, form, 'browser');
    return login ? redirect('/', { 'Set-Cookie': login.set_cookie }) : page(pages.login('Wrong name or password.'), 403);
  }
  if (route === 'POST /logout') return redirect('/login', { 'Set-Cookie': await rollcall.logOut(request.headers.cookie ?? '') });

  const user = await rollcall.identify(request, 'cookie');
  if (!user) return redirect('/login');
  switch (route) {
    case 'GET /':
      return page(pages.devices(user, await rollcall.devices(user)));
    case 'GET /history':
      return page(pages.history(await rollcall.history(user)));
    case 'POST /sign-out':
      await rollcall.signOut(user, form.get('id') ?? '');
      return redirect('/');
    case 'POST /sign-out-everywhere':
      await rollcall.signOutEverywhere(user);
      return redirect('/login');
    default:
      return { status: 404, body: 'There is no such page.' };
  }
}

/**
 * These routes neither read nor set a cookie, so they need no check of the origin.
 * @type {(request: IncomingMessage, route: string, form: URLSearchParams) => Promise<Answer>}
 */
async function answerPhone(request, route, form) {
  if (route === 'POST /api/login') {
    const tokens = await logIn(request, form, 'app');
    return tokens ? json(tokens) : json({ error: 'wrong name or password' }, 403);
  }

  const user = await rollcall.identify(request, 'authorization');
  if (!user) return { status: 401, headers: { 'WWW-Authenticate': 'Bearer error="invalid_token"' } };
  return route === 'GET /api/me' ? json(user) : json({ error: 'no such route' }, 404);
}

/** @type {(request: IncomingMessage) => Promise<Answer>} */
async function answer(request) {
  if (request.headers['transfer-encoding']) return { status: 411, body: 'A form must state its length.' };
  if (Number(request.headers['content-length']) > 4096) return { status: 413, body: 'This form is too long.' };
  const form = new URLSearchParams(await text(request));
  const [path] = (request.url ?? '/').split('?');
  return (path.startsWith('/api/') ? answerPhone : answerBrowser)(request, `${request.method} ${path}`, form);
}

/** @type {(error: unknown) => Answer} */
function answerError(error) {
  console.error(error);
  return error instanceof rollcall.Unavailable
    ? { status: 503, headers: { 'Retry-After': '1' }, body: 'Please try again in a moment.' }
    : { status: 500, body: 'Something went wrong.' };
}

const port = Number(process.env.PORT ?? 3000);
createServer(async (request, response) => {
  const { status, headers, body } = await answer(request).catch(answerError);
  response.writeHead(status, {
    'Content-Type': 'text/plain; charset=utf-8',
    'Cache-Control': 'no-store',
    'Content-Security-Policy': "default-src 'none'; form-action 'self'; frame-ancestors 'none'",
    ...headers,
  }).end(body);
}).listen(port, '127.0.0.1', () => console.log(`Open http://127.0.0.1:${port}`));
