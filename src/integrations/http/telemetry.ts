// Recognises OpenTelemetry's exports. A batch holds the data of many requests, but runs in the context of just one.
import { callSites } from '../../base/stacks.ts';

/** Read through its global, so that `hardstop/http` does not need the package. */
const API = Symbol.for('opentelemetry.js.api.1');
const SUPPRESS_TRACING = Symbol.for('OpenTelemetry SDK Context Key SUPPRESS_TRACING');
const OTLP_USER_AGENT = /\bOTel-OTLP-Exporter-JavaScript\//;
/** Room for an HTTP library and a few wrappers between an exporter and us. */
const FRAMES = 40;

interface GlobalApi {
  context?: { active(): { getValue(key: symbol): unknown } };
}

/**
 * The SDK calls each exporter's `export` method with tracing suppressed. Suppression alone says too little: ignored
 * routes and some instrumented clients run under it too, and must keep their deadline.
 */
function isCalledByExporter(): boolean {
  const api = Reflect.get(globalThis, API) as GlobalApi | undefined;
  if (api?.context?.active().getValue(SUPPRESS_TRACING) !== true) return false;
  return (callSites(FRAMES, isCalledByExporter) ?? []).some((frame) => frame.getFunctionName() === 'export');
}

/** OTLP exporters name themselves, which holds through their retries, and where no context manager is registered. */
export function isTelemetryExport(userAgent: string | undefined): boolean {
  return OTLP_USER_AGENT.test(userAgent ?? '') || isCalledByExporter();
}
