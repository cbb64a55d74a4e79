// The one change from the defaults: without it, Next.js asks a registry for security advisories.
export default { experimental: { agentUpgrade: false } };
