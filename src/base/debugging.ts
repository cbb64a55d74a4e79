/** Whether the process listens for a debugger. */
export function mayBeDebugged(): boolean {
  try {
    return process.getBuiltinModule('node:inspector').url() !== undefined;
  } catch {
    // This Node has no inspector, or may not use it.
    return false;
  }
}
