import { SpanStatusCode, trace, type Tracer } from '@opentelemetry/api';
import { checkOptions, isObject, rule } from '../base/checks.ts';
import { shield, subscribe } from '../index.ts';

export interface TraceOptions {
  /** Default: the global provider's tracer called `hardstop`. */
  tracer?: Tracer | undefined;
}

const rules = { tracer: rule('an OpenTelemetry tracer', (value) => isObject(value) && 'startSpan' in value) };

/**
 * Makes a span for each call and each `withDeadline`, under the span that is active where it was called. An expiry or an
 * error gives it error status. Returns its undo.
 */
export function traceTimeouts(options?: TraceOptions): () => void {
  checkOptions(options, rules);
  return subscribe((event) => {
    if (event.type !== 'call') return;
    const { name, strategy, outcome, allowedMs, waitedMs, elapsedMs, errorName } = event;
    const endTime = Date.now();
    const span = (options?.tracer ?? trace.getTracer('hardstop')).startSpan(name ?? `hardstop.${strategy}`, {
      // A `Date` would lose the fractions of a millisecond.
      startTime: endTime - waitedMs - elapsedMs,
      attributes: {
        'hardstop.strategy': strategy,
        'hardstop.outcome': outcome,
        'hardstop.allowed_ms': Number.isFinite(allowedMs) ? allowedMs : undefined,
        'hardstop.waited_ms': waitedMs,
        'hardstop.elapsed_ms': elapsedMs,
        'error.type': errorName,
      },
    });
    if (outcome !== 'ok' && outcome !== 'aborted')
      span.setStatus({ code: SpanStatusCode.ERROR, message: errorName ?? outcome });
    // This may start an export, or the timer of a batch. Neither is the work of the call's deadline.
    shield(null, () => span.end(endTime));
  });
}
