/** The first lines of a program that a test runs in a process of its own. */
export const PRELUDE = `
  import * as h from 'hardstop';
  import { collectEvents } from 'hardstop/testing';
  import { execSync, spawn } from 'node:child_process';
  import { pbkdf2Sync } from 'node:crypto';
  import fs from 'node:fs';
  const spin = () => { for (;;); };
  const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const until = async (condition) => { while (!condition()) await pause(5); };
  const print = (value) => console.log(JSON.stringify(value));
  const codeOf = (call) => call.then(() => 'ok', (error) => error.code);
`;
