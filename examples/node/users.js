// This file stands in for your database of users. Rollcall never sees a password.
import { scrypt, timingSafeEqual } from 'node:crypto';

// Each user has a random salt and a hash, as SALT:HASH.
const users = new Map([
  ['alice', '19274eee1066462fb979543b196a2f84:17308c4bbde24c4d68dff09ecd1d3b759e48c5a9aa8442dfcf996662e6a17136'],
  ['bob', '2e23066b43118ba6542872d9320e9b50:4b0b9751251b02ec5b2bfeb4fbe02906949df5e849d9c872918e99494c1f7e4a'],
]);

// An unknown name costs a hash too, so the time of an answer does not tell who has an account.
const nobody = `${'0'.repeat(32)}:${'0'.repeat(64)}`;

/** @type {(name: string, password: string) => Promise<boolean>} */
export function checkPassword(name, password) {
  const [salt, hash] = (users.get(name) ?? nobody).split(':').map((hex) => Buffer.from(hex, 'hex'));
  return new Promise((resolve, reject) => {
    scrypt(password, salt, hash.length, { N: 2 ** 14, r: 8, p: 5 }, (error, given) => {
      if (error) reject(error);
      else resolve(timingSafeEqual(given, hash) && users.has(name));
    });
  });
}
