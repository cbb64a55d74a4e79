import { Mailbox } from '../pipe/mailbox.ts';
import type { Request } from '../pipe/messages.ts';
import { Op } from '../pipe/tape.ts';
import { RunningCall } from './running-call.ts';
import type { Channel } from './channel.ts';
import { Loader } from './loader.ts';

const IDENTITY =
  '{"kind":"arrow","script":"","line":0,"column":0}\n(function* () { yield { make: () => (value) => value }; })';

const mute: Channel = {
  sharesMemory: true,
  clockShift: 0,
  endsAt: Infinity,
  controls: new Int32Array(0),
  holdLoop: () => false,
  send() {},
  start: () => true,
  setClock() {},
  yield() {},
  finish: () => true,
  reply() {},
  resume() {},
  standStill() {},
  close() {},
};

/** Runs a call that nobody hears, so that a spare's first real one does not have to compile the way there and back. */
export function warmUp(): void {
  const mailbox = new Mailbox(Mailbox.allocate());
  mailbox.write([Op.Root, 0, Op.Root, 'argument']);
  const request: Request = {
    type: 'request',
    tape: mailbox.read()!,
    limitMs: Infinity,
    endsAt: Infinity,
    program: 1,
    baseline: 0,
    mode: 0,
  };
  const loader = new Loader(mute, {});
  loader.programs.set(1, [
    Op.Root,
    Op.Make,
    'function',
    3,
    IDENTITY,
    undefined,
    undefined,
    Op.Step,
    'anchor',
    1,
    Op.Seen,
    0,
  ]);
  new RunningCall(request, undefined, mute, () => undefined).begin(loader.install(request, loader.load(request, {})));
}
