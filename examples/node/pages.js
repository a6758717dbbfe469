import { randomUUID } from 'node:crypto';

/** @import { Schemas, User } from './rollcall.js' */

class Html {
  /** @param {string} markup */
  constructor(markup) {
    this.markup = markup;
  }
}

/** @typedef {Html | Html[] | Schemas['Text'] | undefined} Part */

/** @type {(part: Part) => string} */
function render(part = '') {
  if (part instanceof Html) return part.markup;
  if (Array.isArray(part)) return part.map(render).join('');
  // Rollcall sends text that is not UTF-8 as { base64 }.
  const text = typeof part === 'string' ? part : Buffer.from(part.base64, 'base64').toString();
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/**
 * A template tag that escapes every value, except for the results of other such templates.
 * @type {(strings: TemplateStringsArray, ...parts: Part[]) => Html}
 */
const html = (strings, ...parts) => new Html(strings.map((markup, i) => markup + render(parts[i])).join(''));

/** @type {(title: string, body: Html) => string} */
const page = (title, body) => render(html`<!doctype html>
<html lang="en">
<meta name="viewport" content="width=device-width">
<title>${title}</title>
<h1>${title}</h1>
${body}`);

/** @type {(seconds?: number) => string} */
const time = (seconds) => (seconds ? new Date(seconds * 1000).toUTCString() : 'unknown');

/** @type {(device?: Schemas['Device']) => Html} */
const describe = (device) => html`${device?.name ?? device?.user_agent ?? 'Unknown device'} at ${device?.address ?? 'an unknown address'}`;

/** @type {(list: { incomplete?: boolean, next_cursor?: string }) => Part} */
const more = (list) => (list.incomplete || list.next_cursor ? html`<p>There are more than this page shows.</p>` : '');

export const login = (problem = '') => page('Log in', html`<p role="alert">${problem}</p>
<form method="post" action="/login">
  <input type="hidden" name="key" value="${randomUUID()}">
  <label>Name <input name="name" autocomplete="username" required></label>
  <label>Password <input name="password" type="password" autocomplete="current-password" required></label>
  <button>Log in</button>
</form>`);

/** @type {(user: User, list: Schemas['ConversationPage']) => string} */
export const devices = (user, list) => page('Your devices', html`<p>Hello, ${user.sub}. <a href="/history">History</a></p>
<ul>${list.conversations.map(({ conversation, device, last_seen }) => html`
  <li>${describe(device)}${conversation === user.conversation ? ' (this device)' : ''}, last seen ${time(last_seen)}
    <form method="post" action="/sign-out">
      <input type="hidden" name="id" value="${conversation}"><button>Sign out</button>
    </form>
  </li>`)}
</ul>${more(list)}
<form method="post" action="/logout"><button>Log out</button></form>
<form method="post" action="/sign-out-everywhere"><button>Sign out everywhere</button></form>`);

/** @type {(list: Schemas['HistoryPage']) => string} */
export const history = (list) => page('History', html`<p><a href="/">Your devices</a></p>
<table>
  <tr><th>Device<th>Began<th>Ended<th>Why${list.entries.map((entry) => html`
  <tr><td>${describe(entry.devices[0])}<td>${time(entry.iat)}<td>${entry.ended ? time(entry.ended) : 'not yet'}<td>${entry.cause?.note ?? entry.reason}`)}
</table>${more(list)}`);
