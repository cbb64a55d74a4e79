export {
  collectEvents,
  disableDeadlines,
  enableDeadlines,
  withVirtualClock,
  type VirtualClock,
} from '../deadline/testing.ts';
