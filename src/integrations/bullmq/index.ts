export { addWithDeadline } from './add-with-deadline.ts';
export { timedProcessor, type TimedProcessorOptions } from './timed-processor.ts';
