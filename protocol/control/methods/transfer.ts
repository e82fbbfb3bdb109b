export const transferMethods = {};
