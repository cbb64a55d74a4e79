export { requestInfo, type RequestInfo } from './info.ts';
export { requestTimeout, routeTimeout, type Middleware, type RequestTimeoutOptions } from './middleware.ts';
export { patchHttp, type PatchHttpOptions } from './patch.ts';
