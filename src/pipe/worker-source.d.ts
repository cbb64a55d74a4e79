/**
 * The whole library as one script, put here by the build: `(source, plug) => …`. As a string it survives any bundler, and
 * there is no file to lose.
 */
declare module 'hardstop:worker-source' {
  export const workerSource: string;
}
