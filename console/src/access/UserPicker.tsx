import { me } from "../api/http";
import { records } from "../api/query";
import { listing } from "../catalog/listing";
import { Select } from "../ui/controls";
import { useLoad, useShared } from "../ui/load";

interface Props {
  /** The text for choosing no user. */
  nobody: string;
  value?: string;
  onChange: (user?: string) => void;
}

let listings = 0;
listing.subscribe(() => listings++);

/** Only admins can view as another user, so others get no picker. */
export function UserPicker({ nobody, value, onChange }: Props) {
  const isAdmin = me.value?.is_admin;
  // What makes the listing stale, such as a CREATE, may also have made a user.
  useShared(listing);
  const users = useLoad(async (signal) => (isAdmin ? records<"name">("SHOW USERS", signal) : []), [isAdmin, listings]);
  if (!isAdmin) return null;
  const names =
    users.value?.map(({ name }) => name).filter((name) => name !== me.value?.user) ?? (value ? [value] : []);
  return (
    <Select
      label="View as"
      value={value ?? ""}
      options={[["", nobody], ...names]}
      onChange={(user) => onChange(user || undefined)}
    />
  );
}
