// Messages between processes: a length, then what V8's serializer makes of the message.
const LENGTH_BYTES = 6;

const v8 = (): typeof import('node:v8') => process.getBuiltinModule('node:v8');

export function toFrame(message: object): Buffer {
  const serializer = new (v8().DefaultSerializer)();
  serializer.writeRawBytes(Buffer.alloc(LENGTH_BYTES));
  serializer.writeHeader();
  serializer.writeValue(message);
  const frame = serializer.releaseBuffer();
  frame.writeUIntLE(frame.length, 0, LENGTH_BYTES);
  return frame;
}

/** Returns a function that takes a stream's chunks, and calls `deliver` with each whole message. */
export function readFrames<T>(deliver: (message: T) => void): (chunk: Buffer) => void {
  let chunks: Buffer[] = [];
  let held = 0;
  let needed = LENGTH_BYTES;
  return (chunk) => {
    chunks.push(chunk);
    if ((held += chunk.length) < needed) return;
    let bytes = chunks.length === 1 ? chunk : Buffer.concat(chunks);
    const frames: Buffer[] = [];
    while (bytes.length >= (needed = bytes.length < LENGTH_BYTES ? LENGTH_BYTES : bytes.readUIntLE(0, LENGTH_BYTES))) {
      frames.push(bytes.subarray(LENGTH_BYTES, needed));
      bytes = bytes.subarray(needed);
    }
    held = bytes.length;
    chunks = held > 0 ? [bytes] : [];
    for (const frame of frames) deliver(v8().deserialize(frame) as T);
  };
}

/** The same for lines of JSON. */
export function readLines<T>(deliver: (message: T) => void): (text: string) => void {
  let partial = '';
  return (text) => {
    const lines = (partial + text).split('\n');
    partial = lines.pop()!;
    for (const line of lines) deliver(JSON.parse(line) as T);
  };
}

export const toLine = (message: unknown): string => `${JSON.stringify(message)}\n`;
