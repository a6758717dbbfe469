// Everything that the app asks of Rollcall. rollcall-api.d.ts types each path, parameter and answer.
import createClient from 'openapi-fetch';

/** @import { components, paths } from './rollcall-api.js' */
/** @typedef {components['schemas']} Schemas */
/** @typedef {{ sub: string, conversation: string }} User */

const {
  ROLLCALL_URL = 'http://127.0.0.1:4180',
  ROLLCALL_PRIVATE_URL = 'http://127.0.0.1:4181',
  ROLLCALL_MANAGER,
} = process.env;
if (!ROLLCALL_MANAGER) throw new Error('Set ROLLCALL_MANAGER to NAME:SECRET, which "rollcall serve --dev" prints.');

/** Rollcall gave no usable answer. That says nothing about whether the user is logged in. */
export class Unavailable extends Error {}

/** @param {Request} request */
async function send(request) {
  try {
    return await fetch(request, { signal: AbortSignal.timeout(10_000) });
  } catch (cause) {
    throw new Unavailable('Rollcall did not answer', { cause });
  }
}

/** @type {(response: Response, problem?: Schemas['ErrorModel']) => never} */
function fail(response, problem) {
  const message = `Rollcall answered ${response.status}: ${problem?.detail ?? response.statusText}`;
  throw response.status >= 500 ? new Unavailable(message) : new Error(message);
}

/** @type {import('openapi-fetch').Client<paths>} */
const api = createClient({
  baseUrl: ROLLCALL_PRIVATE_URL,
  headers: { Authorization: `Basic ${Buffer.from(ROLLCALL_MANAGER).toString('base64')}` },
  fetch: send,
});

/**
 * Returns the user of a browser's cookie or of a phone's access token, if there is one.
 * Rollcall adds the client's address and user agent to the login's trail.
 * @param {import('node:http').IncomingMessage} request
 * @param {'cookie' | 'authorization'} name the header to go by
 * @returns {Promise<User | undefined>}
 */
export async function identify({ headers: sent, socket }, name) {
  const headers = { [name]: sent[name] ?? '', 'user-agent': sent['user-agent'] ?? '', 'x-forwarded-for': socket.remoteAddress ?? '' };
  const response = await send(new Request(`${ROLLCALL_URL}/auth`, { headers }));
  await response.body?.cancel();
  if (response.status === 401) return undefined;
  const sub = response.headers.get('Rollcall-User');
  const conversation = response.headers.get('Rollcall-Conversation');
  if (!response.ok || !sub || !conversation) fail(response);
  return { sub: decodeURIComponent(sub), conversation };
}

/**
 * Logs in a user whose password has been checked. A repeat with the same key adds no second device.
 * @param {Schemas['LoginRequest']} body
 * @param {string | undefined} key
 */
export async function logIn(body, key) {
  const { data, error, response } = await api.POST('/v1/conversations', {
    params: { header: { 'Idempotency-Key': key } },
    body,
  });
  return data ?? fail(response, error);
}

/**
 * Logs a browser out, and returns the headers that delete its cookies.
 * @param {string} cookie
 */
export async function logOut(cookie) {
  const { data, error, response } = await api.POST('/v1/logout', { body: { cookie } });
  return data?.set_cookies ?? fail(response, error);
}

/** @param {User} user */
export async function devices({ sub }) {
  const { data, error, response } = await api.GET('/v1/users/{sub}/conversations', {
    params: { path: { sub }, query: { limit: 1000 } }, // as many as --max-per-user allows by default
  });
  return data ?? fail(response, error);
}

/** @param {User} user */
export async function history({ sub }) {
  const { data, error, response } = await api.GET('/v1/users/{sub}/history', {
    params: { path: { sub }, query: { limit: 50 } },
  });
  return data ?? fail(response, error);
}

/**
 * Signs one device out. The ID comes from a form, so `sub` keeps it to the user's own devices.
 * @param {User} user
 * @param {string} id
 */
export async function signOut({ sub }, id) {
  const { error, response } = await api.DELETE('/v1/conversations/{id}', {
    params: { path: { id }, query: { sub, by: sub, note: 'signed out' } },
  });
  if (!response.ok && response.status !== 404) fail(response, error);
}

/** @param {User} user */
export async function signOutEverywhere({ sub }) {
  const { error, response } = await api.DELETE('/v1/users/{sub}/conversations', {
    params: { path: { sub }, query: { by: sub, note: 'signed out everywhere' } },
  });
  if (!response.ok) fail(response, error);
}
