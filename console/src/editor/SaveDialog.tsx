import { useState } from "preact/hooks";
import { remove } from "../api/saved";
import { Checkbox, TextField } from "../ui/controls";
import { Dialog } from "../ui/Dialog";

interface Naming {
  name: string;
  shared: boolean;
}

interface Props {
  title: string;
  initial: Naming;
  onSave: (naming: Naming) => Promise<unknown>;
  onClose: () => void;
}

/** Names a query or a dashboard. */
export function SaveDialog({ title, initial, onSave, onClose }: Props) {
  const [name, setName] = useState(initial.name);
  const [shared, setShared] = useState(initial.shared);
  const submit = { label: "Save", disabled: !name.trim(), action: () => onSave({ name: name.trim(), shared }) };
  return (
    <Dialog title={title} submit={submit} onClose={onClose}>
      <TextField label="Name" value={name} onChange={setName} />
      <Checkbox label="Share with everyone" value={shared} onChange={setShared} />
      <p class="muted">Sharing shows others the SQL. They run it with their own privileges.</p>
    </Dialog>
  );
}

export function DeleteDialog({ item, onClose }: { item: { id: string; name: string }; onClose: () => void }) {
  const submit = { label: "Delete", danger: true, action: () => remove(item.id) };
  return (
    <Dialog title={`Delete “${item.name}”?`} submit={submit} onClose={onClose}>
      <p>This cannot be undone.</p>
    </Dialog>
  );
}
