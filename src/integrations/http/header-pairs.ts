function isCollection(headers: unknown): headers is Map<unknown, unknown> {
  return (
    typeof (headers as Partial<Map<unknown, unknown>> | undefined)?.entries === 'function' && 'get' in Object(headers)
  );
}

/** Outgoing headers come as an object, as `Headers` or a `Map`, as a list of pairs, or as a flat list of names and values. */
export function headerPairs(headers: unknown): unknown[][] {
  // Not `instanceof Headers`, which would load all of `fetch` into a program that uses only `node:http`.
  if (!Array.isArray(headers)) return isCollection(headers) ? [...headers.entries()] : Object.entries(headers ?? {});
  if (Array.isArray(headers[0])) return headers;
  return headers.flatMap((_, index) => (index % 2 === 0 ? [headers.slice(index, index + 2)] : []));
}

export function userAgentIn(headers: unknown): string | undefined {
  return headerPairs(headers)
    .find((pair) => String(pair?.[0]).toLowerCase() === 'user-agent')?.[1]
    ?.toString();
}
