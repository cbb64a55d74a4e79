import { isThenable } from '../base/checks.ts';
import { now } from '../base/time.ts';
import { deadlineAlarms } from '../deadline/clock.ts';
import { Countdown, forgetRinging, type CheckpointFilter } from '../deadline/countdown.ts';
import { openBlockScope } from '../deadline/scope.ts';
import type { Ledger } from '../pipe/ledger.ts';
import { Aftermath, Mode, Plain, Status, type Request } from '../pipe/messages.ts';
import { takeTouch } from '../pipe/stand-in.ts';
import { renewFactories } from '../rebuild/functions.ts';
import { packAnswer, type Answer } from './answer.ts';
import { noteLimit, noteOwnDeadline, switchChecks, throwAgain } from './auto-check.ts';
import { runCuttably } from './cut.ts';
import {
  findHiddenWork,
  findLeftovers,
  markBlockEnd,
  markBlockStart,
  markResources,
  mayHideWork,
} from './leftovers.ts';
import { announceSize, type Channel } from './channel.ts';
import type { Installed } from './loader.ts';
import { forgetLastMatch, restoreEnvironment } from './surroundings.ts';
import { runTicks } from './ticks.ts';
import { Yields } from './yields.ts';

/** With less time left than this, a call does not wait to see whether its handles close. */
const SECOND_LOOK_MS = 5;
const LONG_BLOCK_MS = 40;

const { nextTick } = process;
const turn = setImmediate;

class CallersDeadline extends Countdown {
  readonly #channel: Channel;

  constructor(channel: Channel) {
    super(Infinity);
    this.#channel = channel;
  }

  override get ownEnd(): number {
    return this.#channel.endsAt;
  }
}

/** One call in a worker: `loading → running → waiting? → closing? → ended`. Any of them may end. */
export class RunningCall {
  /** `running` is the block's first synchronous stretch, with its microtasks. After that it is `waiting` on the event loop. */
  state: 'loading' | 'running' | 'waiting' | 'closing' | 'ended' = 'loading';
  readonly #request: Request;
  readonly #filter: CheckpointFilter | undefined;
  readonly #channel: Channel;
  readonly #ended: (aftermath: number) => void;
  #installed: Installed | undefined;
  #startedAt = 0;
  #finishedAt = 0;
  /** The caller has been told, and can no longer stop the call. */
  #hasFinished = false;
  #answer: Answer | undefined;
  #countdown: Countdown | undefined;

  constructor(
    request: Request,
    filter: CheckpointFilter | undefined,
    channel: Channel,
    ended: (aftermath: number) => void,
  ) {
    this.#request = request;
    this.#filter = filter;
    this.#channel = channel;
    this.#ended = ended;
  }

  get ledger(): Ledger | undefined {
    return this.#installed?.ledger;
  }

  get isLate(): boolean {
    return now() >= this.#dueAt;
  }

  get #dueAt(): number {
    return Math.min(this.#startedAt + this.#request.limitMs, this.#channel.endsAt);
  }

  deadlineMoved(): void {
    this.#countdown?.parent!.moved();
  }

  throwAgain(): void {
    throwAgain(this.#countdown!);
  }

  begin(installed: Installed): void {
    this.#installed = installed;
    markResources();
    takeTouch();
    forgetLastMatch();
    const startedAt = now();
    if (this.#channel.endsAt <= startedAt)
      return this.reply({ status: Status.Skipped, value: undefined }, Aftermath.Clean);
    this.#startedAt = startedAt;
    if (!this.#channel.start(startedAt))
      return this.reply({ status: Status.Skipped, value: undefined }, Aftermath.Dead);

    this.state = 'running';
    const { mode } = this.#request;
    const autoCheck = (mode & Mode.AutoCheck) !== 0;
    switchChecks(autoCheck ? () => this.state === 'running' : undefined);
    openBlockScope(() => (this.#countdown ??= this.#makeCountdown()), autoCheck ? noteOwnDeadline : undefined);
    if (mode & Mode.MayBeCut) runCuttably(() => this.#run(installed));
    else this.#run(installed);
    // What a block has queued as microtasks is its own work, and is charged to it. An error from a tick must reach Node
    // uncaught: only then does Node repair its stack of async ids.
    runTicks();
    if (this.#answer) this.#conclude();
    else if (this.state === 'running') this.state = 'waiting';
  }

  reply(answer: Answer, aftermath: number): void {
    if (this.state === 'ended') return;
    this.#close();
    if (!(this.#hasFinished || this.#channel.finish())) {
      this.#tidy();
      return this.#ended(aftermath === Aftermath.Dead ? aftermath : Aftermath.Stopped);
    }

    const ranMs = this.#startedAt && (this.#finishedAt || now()) - this.#startedAt;
    const { status, parcel } = packAnswer(answer, this.#installed, this.#channel.sharesMemory);
    announceSize(this.#channel, parcel.tape);
    this.#channel.reply({ type: 'reply', tape: parcel.tape, status, aftermath, ranMs }, parcel.movable);

    if (ranMs > LONG_BLOCK_MS) renewFactories();
    this.#tidy();
    this.#ended(aftermath);
  }

  /** The caller has stopped it, and its block has been cut off or is waiting. */
  abandon(): void {
    this.#close();
    this.#tidy();
    forgetRinging();
    this.#ended(Aftermath.Stopped);
  }

  #close(): void {
    this.state = 'ended';
    switchChecks(undefined);
    openBlockScope(undefined);
    deadlineAlarms.clear();
  }

  #tidy(): void {
    this.#installed?.removeGlobals?.();
    if (this.#request.program === Plain.BlockUsingEnvironment) restoreEnvironment();
  }

  #run(installed: Installed): void {
    markBlockStart();
    try {
      const isGenerator = this.#request.mode & Mode.Each;
      const yields = isGenerator ? new Yields(installed, this.#channel, () => this.#pause()) : undefined;
      const value = installed.withStores(yields ? () => yields.run() : installed.block);
      if (isThenable(value)) this.#await(value);
      else this.#answer = { status: Status.Value, value };
    } catch (value) {
      this.#answer = { status: Status.Thrown, value };
    }
  }

  /** Stops the block's own clock. Returns the function that starts it again. */
  #pause(): () => void {
    const ranMs = now() - this.#startedAt;
    const resume = this.#countdown?.pause();
    this.#channel.setClock(ranMs, true);
    return () => {
      this.#startedAt = now() - ranMs;
      resume?.();
      this.#channel.setClock(ranMs, false);
    };
  }

  /** Made only for a block that asks for its deadline. */
  #makeCountdown(): Countdown {
    const callers = new CallersDeadline(this.#channel);
    const countdown = new Countdown(this.#request.limitMs, callers, this.#filter);
    countdown.startedAt = callers.startedAt = this.#startedAt;
    countdown.harden();
    if (this.#request.mode & Mode.AutoCheck) countdown.watch(noteLimit);
    return countdown;
  }

  #await(promise: PromiseLike<unknown>): void {
    const settle = (status: number, value: unknown): void => {
      this.#answer = { status, value };
      if (this.state === 'waiting') this.#concludeOnNextTick();
    };
    Promise.resolve(promise).then(
      (value) => settle(Status.Value, value),
      (error) => settle(Status.Thrown, error),
    );
  }

  #concludeOnNextTick(): void {
    nextTick(() => {
      runTicks();
      this.#conclude();
      this.#channel.resume();
    });
  }

  #conclude(): void {
    if (this.state === 'ended') return;
    this.#finishedAt ||= now();
    markBlockEnd();
    const leftovers = findLeftovers();
    if (this.state !== 'closing' && this.#finishedAt + SECOND_LOOK_MS < this.#dueAt && leftovers === 'io') {
      // The request that woke the block is still listed, and a handle takes a turn to close.
      this.state = 'closing';
      return void turn(() => turn(() => this.#concludeOnNextTick()));
    }
    if (leftovers !== 'none') return this.#answerWith(Aftermath.Leftovers);
    if (!mayHideWork()) return this.#answerWith(Aftermath.Clean);
    // Near its limit, a call must not lose to the look that follows.
    if (this.#finishedAt + SECOND_LOOK_MS >= this.#dueAt) this.#hasFinished = this.#channel.finish();
    this.state = 'closing';
    findHiddenWork(this.#channel, (found) => {
      this.#answerWith(found ? Aftermath.Leftovers : Aftermath.Clean);
      this.#channel.resume();
    });
  }

  #answerWith(aftermath: number): void {
    const touch = takeTouch();
    let answer = this.#answer!;
    if (touch) answer = { status: Status.Failed, value: touch };
    else if (this.#finishedAt >= this.#dueAt) answer = { status: Status.Late, value: undefined };
    this.reply(answer, aftermath);
  }
}
